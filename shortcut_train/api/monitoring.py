"""Watching a run: its progress, TensorBoard on loopback, and the way to its Ray dashboard."""

import collections
import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from shortcut_train.distributed.cluster.place import choose_place
from shortcut_train.distributed.cluster.remote import remembered_place
from shortcut_train.distributed.cluster.watch import watch_remote
from shortcut_train.distributed.slurm.record import JobRecord
from shortcut_train.errors import InputError, RunError
from shortcut_train.results.display import Display
from shortcut_train.results.progress import Progress
from shortcut_train.results.run import MANIFEST, load_run

_READ_SECONDS = 0.5

ReadProgress = Callable[[], Progress | None]


@dataclass
class Addresses:
    run: str
    tensorboard: str
    dashboard: str | None = None
    token_file: str | None = None
    note: str | None = None  # why there is no dashboard


@contextlib.contextmanager
def watch(folder: Path | None, port: int, cluster: Path | None) -> Iterator[tuple[Addresses, ReadProgress]]:
    run = load_run(folder or _newest_run()).path
    place = choose_place(cluster=cluster) if cluster else remembered_place(run)
    seen = Addresses(str(run), _serve_tensorboard(run / "tune", port))
    with contextlib.ExitStack() as stack:
        progress = Progress.read(run)
        from_the_head = collections.deque[Progress | None]([None], maxlen=1)
        if place is not None:
            try:
                seen.dashboard, seen.token_file = stack.enter_context(watch_remote(run, place, from_the_head.append))
            except RunError as error:
                seen.note = f"not reached, so the curves are those copied so far. {error}"
        elif progress and progress.token_file and Path(progress.token_file).exists():
            seen.dashboard = progress.dashboard
            seen.token_file = progress.token_file
        elif progress and progress.dashboard and (job := JobRecord.read(run)):
            seen.note = (
                f"not served here. While Slurm job {job.job} runs, it is at {progress.dashboard} on {job.host}, "
                f"and asks for the token in {progress.token_file} there."
            )
        else:
            seen.note = "none; it is up only while Ray runs this run's trials."
        yield seen, partial(Progress.read, run) if place is None else lambda: from_the_head[0]


def follow(read: ReadProgress) -> None:
    """Shows the progress as the command that runs the trials does, without end."""
    shown = None
    with Display() as display:
        while True:
            progress = read()
            if progress is not None and progress != shown:
                display(replace(progress, dashboard=None, notes=()))
                shown = progress
            time.sleep(_READ_SECONDS)


def _newest_run() -> Path:
    manifests = list(Path("runs").glob(f"*/{MANIFEST}"))
    if not manifests:
        raise InputError("There is no run in runs/. Name a run folder.")
    return max(manifests, key=lambda manifest: manifest.stat().st_mtime).parent


def _serve_tensorboard(events: Path, port: int) -> str:
    """On a thread that ends with the process. Returns the address."""
    from tensorboard import program
    from tensorboard.plugins.core.core_plugin import CorePluginLoader
    from tensorboard.plugins.scalar.scalars_plugin import ScalarsPlugin

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    flags = {"host": "127.0.0.1", "load_fast": "false", "reload_interval": 2, "reload_multifile": True}
    for candidate in (port, 0):
        board = program.TensorBoard(plugins=[CorePluginLoader(include_debug_info=False), ScalarsPlugin])
        board.configure(logdir=str(events.resolve()), port=candidate, **flags)
        with contextlib.suppress(program.TensorBoardPortInUseError, program.TensorBoardServerException, OSError):
            return str(board.launch())
    raise RunError("TensorBoard found no port to listen on.")

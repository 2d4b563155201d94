"""Looking on at a cluster from outside it, for the `monitor` command."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shortcut_train.distributed.cluster.head import connect
from shortcut_train.distributed.cluster.head_folder import HeadFolder
from shortcut_train.distributed.cluster.place import Place
from shortcut_train.distributed.cluster.submission import read_run_id
from shortcut_train.errors import RunError
from shortcut_train.results.progress import OnProgress, Progress

COPY_SECONDS = 3.0


@contextmanager
def watch_remote(run: Path | None, place: Place, on_progress: OnProgress = lambda _: None) -> Iterator[tuple[str, str]]:
    """Yield the dashboard's URL and where its token is. Meanwhile, keep the curves and the progress of `run` coming."""
    assert place.cluster_file is not None
    with connect(place.cluster_file) as head:
        folder = HeadFolder(head.tunnel, run, read_run_id(run)) if run is not None else None
        if folder:
            folder.create()
            folder.fetch_events()
        closing = threading.Event()

        def keep_fetching() -> None:
            try:
                while not closing.wait(COPY_SECONDS):
                    head.tunnel.check()
                    if folder:
                        folder.fetch_events()
                        on_progress(folder.progress() or Progress())
            except (RunError, OSError) as error:
                # The curves that have arrived can still be served, so this ends nothing.
                print(f"{error} Start `monitor` again to see anything new.", file=sys.stderr)

        fetcher = threading.Thread(target=keep_fetching, daemon=True)
        fetcher.start()
        try:
            yield head.tunnel.dashboard, head.token_file
        finally:
            closing.set()
            fetcher.join(COPY_SECONDS)

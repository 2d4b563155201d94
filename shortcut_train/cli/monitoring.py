"""`monitor`."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from shortcut_train.cli import arguments as given


def monitor(
    run: Annotated[Path | None, Argument(metavar="RUN", help="A run folder; else the newest in runs/.")] = None,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="TensorBoard's port; another is taken if it is busy.")
    ] = 6006,
    cluster: Annotated[Path | None, Option(metavar="FILE", help="The cluster that the run is on.")] = None,
    as_json: given.Json = False,
) -> None:
    """Show a run's progress, serve its TensorBoard on loopback and give the Ray dashboard's address, until Ctrl-C."""
    from shortcut_train.api.monitoring import follow, watch
    from shortcut_train.cli.output import print_json
    from shortcut_train.results.display import dashboard_line

    with watch(run, port, cluster) as (seen, read_progress), contextlib.suppress(KeyboardInterrupt):
        if as_json:
            print_json(vars(seen))
        else:
            print(f"TensorBoard: {seen.tensorboard} (the curves of {seen.run})")
            print(dashboard_line(seen.dashboard, seen.token_file) if seen.dashboard else f"Ray dashboard: {seen.note}")
            print("Ctrl-C stops serving.")
        print(end="", flush=True)
        follow(read_progress)

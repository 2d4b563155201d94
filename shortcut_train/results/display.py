"""Progress on standard error: a live display on a terminal, plain lines elsewhere."""

import sys
import threading
import time
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from shortcut_train.results.progress import Progress

_PLAIN_SECONDS = 10.0
_EARLY_SECONDS = 3.0
_SILENT_SECONDS = 5.0
_STALLED_SECONDS = 1.0
_SHOWN_TRIALS = 8


class Display:
    """Call it with each `Progress`. With `quiet` it shows nothing."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._live = (
            Live(console=self._console, transient=True, redirect_stdout=False)
            if sys.stderr.isatty() and not quiet
            else None
        )
        self._said: set[str] = set()
        self._first: tuple[float, float] | None = None  # the time and the fraction at the first sign of work
        self._start_fraction: float | None = None
        self._latest = (0.0, 0.0)  # the time at which the fraction last rose, and that fraction
        self._printed = (time.monotonic(), -1)
        self._early_lines = 3  # those about a running trial that are printed sooner
        self._held_back: threading.Timer | None = None  # prints the last line if nothing follows it for long

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_what_is_held_back()
        if self._live:
            self._live.stop()

    def say(self, line: str) -> None:
        """Print `line`, unless it has been printed already."""
        if line not in self._said:
            self._said.add(line)
            self._console.print(line)

    def __call__(self, progress: Progress) -> None:
        if progress.dashboard:
            self.say(dashboard_line(progress.dashboard, progress.token_file))
        for note in progress.notes:
            self.say(note)
        if not progress.total:
            return
        summary = (
            f"{progress.finished} of {progress.total} trials done, {progress.fraction:.0%}{self._remaining(progress)}"
        )
        if self._live:
            bar = ProgressBar(total=1, completed=progress.fraction, width=50)
            self._live.update(Group(bar, Text(""), Text(summary), *map(Text, progress.running[:_SHOWN_TRIALS])))
            return
        self._drop_what_is_held_back()
        when, finished = self._printed
        waited = time.monotonic() - when
        early = bool(progress.running and self._early_lines)
        if waited > (_EARLY_SECONDS if early else _PLAIN_SECONDS) or (
            progress.finished != finished and (waited > 1 or progress.finished == progress.total)
        ):
            self._printed = (time.monotonic(), progress.finished)
            self._early_lines -= early
            self._console.print("; ".join([summary, *progress.running[:1]]))
        elif progress.running:
            self._held_back = threading.Timer(_SILENT_SECONDS, self._console.print, progress.running[:1])
            self._held_back.daemon = True
            self._held_back.start()

    def _drop_what_is_held_back(self) -> None:
        if self._held_back:
            self._held_back.cancel()

    def _remaining(self, progress: Progress) -> str:
        now = time.monotonic()
        if self._start_fraction is None:
            self._start_fraction = progress.fraction
        if self._first is None and progress.fraction > self._start_fraction:
            self._first = (now, progress.fraction)
        if progress.fraction > self._latest[1]:
            self._latest = (now, progress.fraction)
        if self._first is None or not self._first[1] < progress.fraction < 1:
            return ""
        seconds = (now - self._first[0]) * (1 - progress.fraction) / (progress.fraction - self._first[1])
        stalled = now - self._latest[0]
        advancing = self._latest[0] - self._first[0]
        if stalled > min(advancing / 2, seconds) + _STALLED_SECONDS:
            return ""  # a long solve is under way, of which the pace so far tells nothing
        return f", about {seconds:.0f} s remaining" if seconds < 120 else f", about {seconds / 60:.0f} min remaining"


def dashboard_line(url: str, token_file: str | None) -> str:
    return f"Ray dashboard: {url}" + (f" (it asks for the token in {token_file})" if token_file else "")

"""Progress in a log file, where lines are printed only now and then."""

import io
import threading
from types import SimpleNamespace

from shortcut_train.results import display
from shortcut_train.results.progress import Progress


class Log(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_a_line = threading.Event()

    def write(self, text):
        written = super().write(text)
        if text:
            self.has_a_line.set()
        return written


def test_the_last_line_before_a_silence_is_printed(monkeypatch):
    log = Log()
    monkeypatch.setattr("sys.stderr", log)
    with display.Display() as show:
        show(Progress(total=1, finished=0, running=("learning",)))
        monkeypatch.setattr(display, "_SILENT_SECONDS", 0.01)
        show(Progress(total=1, finished=0, running=("scoring",)))
        assert log.has_a_line.wait(60)
    assert log.getvalue() == "scoring\n"


def test_an_estimate_is_withdrawn_when_a_solve_outlasts_it(monkeypatch):
    log, clock = Log(), SimpleNamespace(now=0)
    monkeypatch.setattr("sys.stderr", log)
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with display.Display() as show:
        for seconds, fraction in [(0, 0), (5, 0.05), (95, 0.95), (110, 0.95)]:
            clock.now = seconds
            show(Progress(total=1, fraction=fraction))
    *_, advancing, stalled = log.getvalue().splitlines()
    assert advancing == "0 of 1 trials done, 95%, about 5 s remaining"
    assert stalled == "0 of 1 trials done, 95%"

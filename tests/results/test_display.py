"""Progress in a log file, where lines are printed only now and then."""

import io
import threading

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

"""A command in the background, and the processes that it starts."""

import contextlib
import subprocess
import tempfile

import psutil

from tests.commands import COMMAND, wait_for


class Running(contextlib.AbstractContextManager):
    def __init__(self, *arguments, prefix=(), **options):
        self._output = [tempfile.TemporaryFile("w+") for _ in range(2)]  # noqa: SIM115
        command = [*prefix, *COMMAND, *map(str, arguments)]
        self.process = psutil.Popen(command, stdout=self._output[0], stderr=self._output[1], **options)
        self.seen = set()

    def __exit__(self, *_):
        for process in [*self.family(), self.process]:
            with contextlib.suppress(psutil.Error):
                process.kill()
        for file in self._output:
            file.close()

    @property
    def stdout(self):
        return self._read(0)

    @property
    def stderr(self):
        return self._read(1)

    def _read(self, stream):
        with open(f"/dev/fd/{self._output[stream].fileno()}") as file:  # noqa: PTH123
            file.seek(0)
            return file.read()

    def family(self):
        """Every living process that has been seen under the command, even if its parent has gone."""
        with contextlib.suppress(psutil.Error):
            self.seen |= set(self.process.children(recursive=True))
        return [process for process in self.seen if _title(process)]

    def named(self, title):
        return [process for process in self.family() if title in _title(process)]

    def until(self, condition):
        def met():
            assert self.process.poll() is None, self.stderr
            return condition()

        return wait_for(met)

    def wait(self):
        def ended():
            self.family()
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                self.process.wait(0.5)
            return self.process.poll() is not None

        wait_for(ended, 600)
        return self.process.returncode


def _title(process):
    try:
        return " ".join(process.cmdline()) if process.is_running() else ""
    except psutil.Error:
        return ""

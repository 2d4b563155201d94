"""Running the command as users do."""

import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "shortcut_train"]


def run(*arguments, cwd=None, status=0):
    done = subprocess.run([*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stderr
    return done


def wait_for(condition, seconds=240):
    """The condition's first true value. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def numbers(row):
    """A row of the results, less what may differ between equal runs."""
    return {name: value for name, value in row.items() if name not in ("trial", "seconds", "host", "run")}

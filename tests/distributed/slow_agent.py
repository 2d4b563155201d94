"""A stand-in for a slow file system."""

# As sitecustomize.py on a PYTHONPATH, this delays Ray's agent by 17 s on its first start on each host.
SLOW_AGENT = """\
import pathlib, socket, sys, time

if any(word.endswith("dashboard/agent.py") for word in sys.orig_argv[:3]):
    started_before = pathlib.Path(__file__).with_name(socket.gethostname())
    if not started_before.exists():
        started_before.touch()
        time.sleep(17)
"""

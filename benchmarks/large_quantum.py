"""Large quantum systems: a gradient beside dynamiqs, and whole commands beside that of a qubit."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.measure import PROBLEMS, Row, duration, timed_in_turn
from benchmarks.release import timed_command

REQUIRED = {"fock_state": 2, "dicke_battery": 5}
# The target is judged against the faster of these, at dynamiqs' default tolerance. Dopri5 and dense layouts are slower.
USUAL = ["Tsit5 dia 1e-6", "Dopri8 dia 1e-6"]
TIGHT = "Dopri8 dia 1e-12"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}


def _described(measured: dict) -> str:
    return f"{duration(measured['seconds'])}, error {measured['error']:.0e}"


def beside_dynamiqs() -> Iterator[Row]:
    """Times are of the CPU, and errors are relative to the length of the exact gradient."""
    for name, required in REQUIRED.items():
        command = [sys.executable, "-m", "benchmarks.dynamiqs_gradients", name, *USUAL, TIGHT]
        output = subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True)
        ours, *usual, tight = map(json.loads, output.splitlines())
        fastest = min(usual, key=lambda measured: measured["seconds"])
        for theirs in (fastest, tight):
            ratio = theirs["seconds"] / ours["seconds"]
            met = ratio >= required and ours["error"] <= theirs["error"]
            verdict = (f"≥ {required}, and as accurate", met) if theirs is fastest else ()
            other = f"{_described(theirs)} for dynamiqs ({theirs['choice']})"
            yield Row(f"A gradient of {name}", _described(ours), other, f"{ratio:.1f} × faster", *verdict)
        compiling = [duration(each["compiling"]) for each in (ours, fastest)]
        yield Row("Loading and compiling, which that leaves out", compiling[0], f"{compiling[1]} for dynamiqs", "–")


def whole_commands() -> Iterator[Row]:
    searches = {name: (str(PROBLEMS / f"{name}.toml"), "--episodes", "0") for name in ("resonator_reset", "cnot")}
    code = PROBLEMS.parents[2]
    commands = [("coherent",), *searches.values()]
    other, *times = timed_in_turn([lambda words=words: timed_command(code, "train", *words) for words in commands], 3)
    for name, ours in zip(searches, times, strict=True):
        ratio = ours / other
        beside = f"{duration(other)} for train coherent"
        yield Row(f"train {name} --episodes 0", duration(ours), beside, f"{ratio:.1f} ×", "≤ 5", ratio <= 5)

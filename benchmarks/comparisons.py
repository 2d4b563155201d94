"""What the comparisons with the ramp and the geodesic cost."""

import time
from collections.abc import Iterator
from unittest import mock

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed_in_turn
from shortcut_train.trial.training import Training

_EXAMPLES = PROBLEMS.parents[2] / "shortcut_train" / "examples"


def _with_the_time_of_comparing(problem: object) -> tuple[float, float]:
    """The CPU time of a whole trial, and the part of it that the ramp took."""
    usual = Training._compared
    spent = []

    def timed(*arguments: object) -> st.Result:
        began = time.process_time()
        result = usual(*arguments)
        spent.append(time.process_time() - began)
        return result

    began = time.process_time()
    with mock.patch.object(Training, "_compared", timed):
        st.train(problem)
    return time.process_time() - began, spent[0]


def comparisons() -> Iterator[Row]:
    st.train("classical")  # which loads the libraries
    files = [PROBLEMS / f"{name}.toml" for name in ("double_well", "gyrator", "sampled_double_well")]
    for problem in ("classical", "coherent", *files, _EXAMPLES / "trap.py"):
        whole, ramp = _with_the_time_of_comparing(problem)
        ratio = whole / (whole - ramp)
        what = f"A trial of {getattr(problem, 'stem', problem)}"
        other = f"{duration(whole - ramp)} without the ramp"
        yield Row(what, duration(whole), other, f"{ratio:.3f} × the time", "≤ 1.05", ratio <= 1.05)
    magnet = str(PROBLEMS / "ising_block.toml")
    works = [lambda: st.theory(magnet, geodesic=True), lambda: st.train(magnet, episodes=0)]
    ours, other = timed_in_turn(works, 1)
    ratio = ours / other
    yield Row(
        "The magnet's geodesic", duration(ours), f"{duration(other)} to train", f"{ratio:.1f} ×", "≤ 3", ratio <= 3
    )

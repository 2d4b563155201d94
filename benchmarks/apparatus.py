"""What a bandwidth and a lag add to a trial's time."""

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed_in_turn


def _coherent(steps: int, limit: dict[str, float]) -> st.Problem:
    keys = st.load_problem(PROBLEMS / "coherent.toml").to_data()
    controls = {name: control | limit for name, control in keys["controls"].items()}
    return st.Problem(**keys | {"steps": steps, "shape": "linear", "controls": controls})


def _row(steps: int, key: str, value: float) -> Row:
    limited = _coherent(steps, {key: value})
    plain = _coherent(steps, {})
    ours, other = timed_in_turn([lambda: st.train(limited), lambda: st.train(plain)], 3)
    what = f"coherent on {steps} steps with {key} = {value:g}, against plain ramps"
    return Row(what, duration(ours), duration(other), f"{ours / other:.1f}", "≤ 3", ours <= 3 * other)


def beside_plain_ramps() -> list[Row]:
    st.train(_coherent(20, {}))  # which loads the libraries
    limits = [("bandwidth", 2), ("bandwidth", 5), ("response_time", 0.05), ("response_time", 0.2)]
    return [_row(steps, *limit) for steps in (20, 80) for limit in limits]

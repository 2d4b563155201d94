"""A particle's trial beside a qubit's, and as its grid and its steps grow."""

from functools import partial

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed, timed_in_turn

_WELL = PROBLEMS / "double_well.toml"


def _solve(**changes: int) -> None:
    if st.train(st.load_problem(_WELL, **changes), episodes=0).status != "reached":
        raise SystemExit(f"The double well with {changes} did not arrive.")


def _direct(name: str, status: str) -> None:
    if (found := st.train(PROBLEMS / f"{name}.toml", episodes=0).status) != status:
        raise SystemExit(f"{name} ended as {found}.")


def _hard_problems() -> list[Row]:
    """A target that needs a fine grid, a condition that cannot be met, and a cycle."""
    statuses = {"fast_trap": "reached", "impossible_squeeze": "not_reached", "brownian_switching": "reached"}
    trials = [partial(_direct, name, status) for name, status in statuses.items()]
    qubit, *times = timed_in_turn([partial(st.train, "coherent"), *trials], 3)
    return [
        Row(
            f"`{name}` with `--episodes 0`, against a `coherent` trial",
            duration(seconds),
            duration(qubit),
            f"{seconds / qubit:.1f} × as long",
        )
        for name, seconds in zip(statuses, times, strict=True)
    ]


def double_well() -> list[Row]:
    st.train("coherent")
    qubit, direct, learned = timed_in_turn([partial(st.train, "coherent"), _solve, partial(st.train, _WELL)], 3)
    rows = [
        Row(
            f"The double well {how}, against a `coherent` trial",
            duration(seconds),
            duration(qubit),
            f"{seconds / qubit:.1f}",
            f"≤ {most}",
            seconds <= most * qubit,
        )
        for how, seconds, most in (("with `--episodes 0`", direct, 10), ("with learning", learned, 60))
    ]
    for name, few in (("sites", 800), ("steps", 80)):
        many, fewer = (timed(partial(_solve, **{name: count})) for count in (10 * few, few))
        what = f"The double well with `--episodes 0`, {10 * few:,} {name} against {few}"
        rows.append(Row(what, duration(many), duration(fewer), f"{many / fewer:.1f}", "≤ 10", many <= 10 * fewer))
    return rows + _hard_problems()

"""No random narrow feature gives a wrong number without a word."""

from functools import partial

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.notes import Doubt, is_decisive
from tests.resolution import drawn

EXACT = {
    "particle": (partial(drawn.on_a_line, kind="particle"), 80),
    "qubit": (drawn.a_driven_qubit, 20),
    "ladder": (partial(drawn.a_driven_qubit, levels=5), 10),
    "markov": (drawn.a_gated_level, 20),
    "linear": (partial(drawn.a_kicked_trap, kind="langevin"), 20),
    "kicked particle": (partial(drawn.a_kicked_trap, kind="particle"), 20),
}
SAMPLED = {
    "line": (partial(drawn.on_a_line, kind="langevin"), 60),
    "plane": (drawn.in_a_plane, 50),
    "kicked": (partial(drawn.a_kicked_trap, kind="langevin", sampled=True), 30),
}
FAMILIES = EXACT | SAMPLED
EPISODES = 4000
SMOOTH = 0.1  # of the range
BY_CHANCE = 4  # standard errors, which one of all these draws exceeds once in a hundred times
EXCUSES = (Doubt.COARSE_GRID, Doubt.TIME_STEP_UNCONVERGED)


def has_a_message(family, seed):
    """Whether it says that its figures may be wrong. If it does not, they are held to be right."""
    case = FAMILIES[family][0](seed)
    scored = st.evaluate(case.problem, case.protocol, **({"episodes": EPISODES} if family in SAMPLED else {}))
    excuses = [doubt for doubt in scored.doubts if is_decisive(doubt) or doubt.doubt in EXCUSES]
    if excuses or scored.disagreement:
        assert case.width < SMOOTH, (family, seed, excuses, scored.disagreement)
        return True
    for name, right in case.right().items():
        if family in SAMPLED:
            # Only the objective has an error bar. The heat scatters by no more than it and the two energies.
            error = scored.objective_error if name != "heat" else heat_error(scored, right)
            allowed = BY_CHANCE * error + 2 * scored.grid_error + 1e-3
        elif scored.sites:
            # The grid is chosen for the objective. What it leaves in any other figure is the replay_error.
            stated = scored.replay_error if name == "heat" else scored.grid_error
            allowed = 1e-3 * max(scored.entropy_production, 0.1) + 1.5 * stated
        else:
            allowed = 1e-6 * (1 + abs(right))
        found = getattr(scored, name)
        assert abs(found - right) <= allowed, (family, seed, name, found, right, allowed, scored.doubts)
    return False


def heat_error(scored, right):
    bins, density = (scored.trajectory[name][-1] for name in ("work_bins", "work_density"))
    variance = (density * np.diff(bins)) @ ((bins[1:] + bins[:-1]) / 2 - scored.work) ** 2
    return np.sqrt((variance + 16) / EPISODES)


def test_there_are_over_300_draws():
    assert sum(count for _, count in FAMILIES.values()) > 300


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_first_draws_of_each_family_are_right_or_say_so(family):
    messages = [has_a_message(family, seed) for seed in range(2)]
    assert family in SAMPLED or not any(messages)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_no_draw_is_silently_wrong_and_few_exact_ones_need_a_message(family):
    count = FAMILIES[family][1]
    messages = sum(has_a_message(family, seed) for seed in range(count))
    print(f"{family}: {messages} of {count} have a message")
    assert messages <= count * (0.5 if family in SAMPLED else 0.1)

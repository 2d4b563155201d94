"""Every page's commands, typed as they stand, print what the page shows."""

import pytest

import shortcut_train as st
from benchmarks import watched_trap
from tests.pages import PAGES, blocks_of, follow
from tests.policy.feedback.tasks import DEMON_OPTIMUM, demons_work, open_loop_work

IN_CI = {"README.md", "tutorial-trap.md", "problems.md", "protocol-files.md", "devices.md"}
# Its commands need machines of their own, which the tests in tests/cluster build.
ON_TEST_HOSTS = {"cluster.md"}


def the_optical_trap_arrives_near_its_bound(folder, printed):
    (free,), (limited,) = (st.load_run(folder / "runs" / name).results for name in ("trap", "trap-gentle"))
    assert free.status == limited.status == "reached" and free.message is None
    assert free.objective == pytest.approx(free.lower_bound, rel=1e-3) and free.objective < limited.objective
    spread = (0.00411**0.5 * (0.5**-0.5 - 1)) ** 2  # the distance between the two Gaussians, squared
    assert free.entropy_production == pytest.approx(spread / (0.00411 * 0.119 * 2), rel=2e-3)
    (staged,) = st.load_run(folder / "runs" / "stage").results
    assert staged.status == "reached" and staged.work > 8.4 * 0.5**2 / 10  # which a bead at constant speed takes


def the_demon_is_optimal_and_its_port_is_the_policy(folder, printed):
    assert printed[-2].splitlines()[:2] == printed[-1].splitlines()
    (demon,), (filtered,) = (st.load_run(folder / "runs" / name).results for name in ("demon", "filtered"))
    assert demons_work(demon.policy) == pytest.approx(DEMON_OPTIMUM, rel=0.01)
    assert demon.objective == pytest.approx(demons_work(demon.policy), abs=3 * demon.objective_error)
    assert watched_trap.OPTIMUM < filtered.objective < open_loop_work() - 0.5


FURTHER_CHECKS = {
    "tutorial-trap.md": the_optical_trap_arrives_near_its_bound,
    "feedback.md": the_demon_is_optimal_and_its_port_is_the_policy,
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in IN_CI else pytest.mark.long)
        for page in PAGES
        if page.name not in ON_TEST_HOSTS and blocks_of(page.read_text(encoding="utf-8"))
    ],
)
def test_a_page_shows_what_its_commands_print(page, tmp_path):
    printed = follow(page, tmp_path)
    if page.name in FURTHER_CHECKS:
        FURTHER_CHECKS[page.name](tmp_path, printed)

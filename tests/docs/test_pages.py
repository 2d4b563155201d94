"""Every page's commands, typed as they stand, print what the page shows."""

import pytest

import shortcut_train as st
from benchmarks.noisy_demon import OPTIMUM, power_of
from tests.pages import PAGES, blocks_of, follow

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


def the_engine_is_optimal(folder, printed):
    (engine,) = st.load_run(folder / "runs" / "engine").results
    assert power_of(lambda full: engine.policy(full, 0)) == pytest.approx(OPTIMUM, rel=0.015)


FURTHER_CHECKS = {
    "tutorial-trap.md": the_optical_trap_arrives_near_its_bound,
    "feedback.md": the_engine_is_optimal,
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

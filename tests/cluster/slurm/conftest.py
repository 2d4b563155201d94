import pytest

from tests.cluster.cluster import numbers
from tests.cluster.conftest import TOOLS, can_build_hosts
from tests.cluster.slurm.centre import TRAP_SWEEP, build_centre

SLURM = ("slurmctld", "slurmd", "sbatch", "munged")


@pytest.fixture(scope="module")
def centre(tmp_path_factory, request):
    if not can_build_hosts(TOOLS + SLURM):
        # `make test-long` must run without root.
        give_up = pytest.fail if request.node.get_closest_marker("cluster") else pytest.skip
        give_up(f"The test hosts need root, and these programs: {', '.join(TOOLS + SLURM)}.")
    with build_centre(tmp_path_factory.mktemp("centre")) as built:
        yield built


@pytest.fixture(scope="module")
def local_numbers(centre):
    """Of the trap's sweep, run outside any job."""
    centre.login.run(f"{TRAP_SWEEP} --out undisturbed")
    return numbers(centre.home / "undisturbed")

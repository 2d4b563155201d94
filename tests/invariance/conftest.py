"""A bound on the comparisons that are skipped, so that the product cannot excuse itself from them all.

The count is kept in files. Under pytest-xdist the main process need not load this file, so a hook here could miss
the reports of the workers.
"""

import uuid

import pytest

MOST_SKIPPED = 1  # in one run; none is expected, but another processor's rounding can lead to another minimum


@pytest.fixture(scope="session")
def skipped_comparisons(request, tmp_path_factory):
    """A folder that all workers of this run share, with a file for each skip."""
    own_folder = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    folder = (own_folder.parent if is_worker else own_folder) / "skipped-comparisons"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def skip_comparison(request, skipped_comparisons):
    """A function that skips the test for the given reason, or fails it if the run has skipped too many."""

    def skip(reason):
        (skipped_comparisons / uuid.uuid4().hex).write_text(f"{request.node.name}: {reason}")
        skips = sorted(file.read_text() for file in skipped_comparisons.iterdir())
        if len(skips) > MOST_SKIPPED:
            pytest.fail("\n".join([f"{len(skips)} comparisons were skipped, and the limit is {MOST_SKIPPED}:", *skips]))
        pytest.skip(f"{request.node.name}: {reason}")

    return skip

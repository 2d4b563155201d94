import pytest

from tests.common.cells import Cell
from tests.common.statistics import IN_CI, VARIANTS

LARGE_IN_CI = {"large-closed-ramps"}


def is_left_out(item):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    cell = given.get("cell")
    kind = cell.kind if isinstance(cell, Cell) else given.get("kind")
    if kind not in VARIANTS and not getattr(kind, "name", "").startswith("large-"):
        return False
    return not (isinstance(cell, Cell) and cell.name in IN_CI | LARGE_IN_CI)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whichever check takes a variant or a large quantum kind, it is `long` unless that cell is chosen for CI."""
    for item in filter(is_left_out, items):
        item.add_marker(pytest.mark.long)

import pytest

from tests.common.cells import Cell
from tests.common.statistics import IN_CI, VARIANTS


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whichever check takes a variant's cell, it is `long` unless that cell is chosen for CI."""
    for item in items:
        cell = item.callspec.params.get("cell") if hasattr(item, "callspec") else None
        if isinstance(cell, Cell) and cell.kind in VARIANTS and cell.name not in IN_CI:
            item.add_marker(pytest.mark.long)

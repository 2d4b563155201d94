"""The table of docs/paper.md, against the rows that `make paper` prints."""

import re

import pytest

import shortcut_train as st
from benchmarks.paper import EXPERIMENTS, FAST_EPISODES, fast_cells, paper_cells
from tests.pages import ROOT, agrees

pytestmark = pytest.mark.long
ROWS = [
    pytest.param(name, float(target), cells.split(" | "), id=f"{name}-{target}")
    for name, target, cells in re.findall(
        rf"^\| ({'|'.join(EXPERIMENTS)}) \| ([\d.]+) \| (.+) \|$", (ROOT / "docs" / "paper.md").read_text(), re.M
    )
]
assert len(ROWS) == 9


def last_digits(number):
    return int(number.replace(".", ""))


@pytest.mark.parametrize(("name", "target", "cells"), ROWS)
def test_the_columns_of_the_fast_recipe(name, target, cells):
    printed = " | ".join(fast_cells(st.train(st.load_problem(name, lambda_f=target), episodes=FAST_EPISODES)))
    assert agrees(" | ".join(cells[3:]), printed), printed


@pytest.mark.parametrize(("name", "target", "cells"), ROWS)
def test_the_columns_of_the_published_recipe(name, target, cells):
    result = st.train(st.load_problem(name, lambda_f=target), recipe="paper", refine=False)
    entropy, distance, ends_at = paper_cells(result)
    # The page allows these differences, in units of the last digit, for the rounding errors of single precision.
    assert abs(last_digits(entropy) - last_digits(cells[0])) <= 5, entropy
    assert abs(last_digits(ends_at) - last_digits(cells[2])) <= 1, ends_at
    assert agrees(cells[1], distance), distance

"""The table of docs/kinds.md is true. The other files check each "yes" in it."""

import re

import pytest

import shortcut_train as st
from tests.common.cells import APPARATUS_CELLS, CELLS, PAGE, TABLE, for_each


def test_the_table_has_the_listed_kinds_and_features_and_no_others():
    assert set(TABLE) == {(cell.kind.row, cell.feature.column) for cell in CELLS + APPARATUS_CELLS}


def test_each_no_has_a_reason_and_each_reason_a_no():
    reasons = re.findall(r"^(\d+)\. ", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert set(TABLE.values()) == {"yes", *(f"no ({number})" for number in reasons)}


@for_each([cell for cell in CELLS + APPARATUS_CELLS if not cell.is_offered])
def test_a_no_is_refused_by_a_message_that_names_the_feature(cell):
    with pytest.raises(st.InputError, match=cell.feature.words):
        cell.problem()

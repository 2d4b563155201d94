"""Each row of the gallery's page, against what `make gallery` prints."""

import re
from pathlib import Path

import pytest

from benchmarks import gallery
from benchmarks.tasks import EXAMPLES
from tests.pages import ROOT, agrees

IN_CI = {"fastest"}


def test_every_row_is_read_and_every_file_of_the_gallery_has_one():
    rows = re.findall(r"^\| (?!name|---)", (ROOT / "docs" / "gallery.md").read_text(), re.MULTILINE)
    assert len(gallery.entries()) == len(rows) > 10
    named = {entry.arguments[0] for entry in gallery.entries() if Path(entry.arguments[0]).suffix}
    starters, own = ({file.name for file in EXAMPLES.glob(pattern)} for pattern in ("*.*", "gallery/*.*"))
    assert own <= named <= own | starters


@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(entry, id=entry.name, marks=pytest.mark.slow if entry.name in IN_CI else pytest.mark.long)
        for entry in gallery.entries()
    ],
)
def test_a_row_shows_what_its_command_gives(entry, tmp_path):
    result = gallery.solve(entry, tmp_path)
    assert result.status == "reached"
    assert agrees(entry.ours, printed := gallery.score(entry, result)), printed
    if entry.name == "tightened_trap":
        assert result.objective == pytest.approx(1.0565379, rel=5e-4)  # Schmiedl and Seifert's

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from shortcut_train.distributed.cluster import installation
from shortcut_train.distributed.cluster.installation import Installation, this_installation

HERE = this_installation()


def test_the_script_that_is_sent_to_a_head_describes_the_same_installation(tmp_path):
    script = Path(installation.__file__).read_bytes()
    answer = subprocess.check_output([sys.executable, "-P", "-"], input=script, cwd=tmp_path)
    assert Installation(**json.loads(answer)) == this_installation()


def test_another_version_number_is_a_mismatch():
    there = replace(HERE, versions=HERE.versions | {"shortcut-train": "0.0.7"})
    assert "has shortcut-train 0.0.7" in HERE.mismatch(there)


def test_other_code_under_the_same_version_number_is_a_mismatch():
    there = replace(HERE, sources=HERE.sources | {"errors.py": "0"})
    assert "errors.py differs" in HERE.mismatch(there)


def test_a_module_left_over_from_an_earlier_upload_is_no_mismatch():
    assert HERE.mismatch(replace(HERE, sources=HERE.sources | {"removed.py": "0"})) is None


def test_another_numpy_is_remarked_on_but_is_no_mismatch():
    there = replace(HERE, versions=HERE.versions | {"numpy": "1.0"})
    assert HERE.mismatch(there) is None
    assert HERE.other_libraries(there) == [f"numpy 1.0 (here {HERE.versions['numpy']})"]

"""What the layout promises, beyond the contracts of import-linter."""

import re
import subprocess
import sys
from pathlib import Path

import shortcut_train as st

PACKAGE = Path(st.__file__).parent


def test_only_the_choice_of_a_system_branches_on_its_kind_or_class():
    asks = re.compile(r"problem\.kind (==|!=|in) |\[(self|problem)\.kind\]|isinstance\(.*\b(Simulator)?Problem\b")
    asking = {file.relative_to(PACKAGE).as_posix() for file in PACKAGE.rglob("*.py") if asks.search(file.read_text())}
    assert asking == {"physics/systems/catalogue.py"}


def test_a_rollout_actor_loads_no_torch():
    code = """
import sys, shortcut_train as st
from shortcut_train.distributed.actors import recipe_for, system_of
from shortcut_train.trial.defaults import resolve_options
problem = st.load_problem("coherent")
recipe_for(problem, resolve_options(problem)).rollouts(system_of(problem).environment())
print("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"

"""What the layout promises, beyond the contracts of import-linter."""

import ast
import functools
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import shortcut_train as st
from shortcut_train.physics.notes import Doubt

PACKAGE = Path(st.__file__).parent
MOST_FILES = 10
MOST_MEMBERS = 13
MOST_DEPTH = 3

# Each feature's flags, and the other ways to ask the same question.
FLAGS = {
    "a cycle": ({"cyclic", "repeated"}, r"target\b.*'periodic'|len\(.*\b(control_ends|points\.ends|stated)\)"),
    "a free duration": (
        {"free_duration", "_free_duration", "duration_bounds"},
        r"isinstance\(.*\bFreeDuration\b|'duration' (not )?in \S*(clock|values|means|readings|quantities)\b",
    ),
    "ramps": ({"ramped"}, r"\.ends is |shape [=!]= '(linear|constant)'|\.knots [=!<>]|isinstance\(.*Ramps\b"),
}
INTERFACES = {
    "System": "system",
    "Model": "model.base",
    "Kind": "kind",
    "Goals": "goals.goals",
    "Quantities": "goals.quantities",
    "ControlSpace": "spaces.base",
    "Environment": "environment",
    "Program": "program",
}


@functools.cache
def nodes_by_file():
    return {
        file.relative_to(PACKAGE).as_posix(): list(ast.walk(ast.parse(file.read_text())))
        for file in PACKAGE.rglob("*.py")
    }


def asks(nodes, flags, other_ways):
    """A flag that is only passed on as a keyword argument is not asked about."""
    passed_on = {node.value for node in nodes if isinstance(node, ast.keyword)}
    for node in nodes:
        is_read = isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load)
        if is_read and node not in passed_on and (node.id if isinstance(node, ast.Name) else node.attr) in flags:
            return True
        is_question = isinstance(node, ast.Compare) or (
            isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in ("isinstance", "len")
        )
        if is_question and re.search(other_ways, ast.unparse(node)):
            return True
    return False


@pytest.mark.parametrize("feature", FLAGS)
def test_few_files_ask_about_a_feature(feature):
    asking = sorted(file for file, nodes in nodes_by_file().items() if asks(nodes, *FLAGS[feature]))
    assert "physics/problem/base.py" in asking
    assert len(asking) <= MOST_FILES, asking


def test_no_class_is_more_than_three_deep():
    classes = {
        (file, node.name): node
        for file, nodes in nodes_by_file().items()
        for node in nodes
        if isinstance(node, ast.ClassDef)
    }

    def home(file, name):
        """The file that `file` takes a name from."""
        for node in nodes_by_file()[file]:
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    if (alias.asname or alias.name) == name:
                        return node.module.removeprefix("shortcut_train.").replace(".", "/") + ".py", alias.name
        return file, name

    def lineage(file, name):
        bases = [home(file, ast.unparse(base).partition("[")[0]) for base in classes[file, name].bases]
        return [name, *max((lineage(*base) for base in bases if base in classes), key=len, default=[])]

    lineages = [lineage(*key) for key in classes]
    assert ["MarkovSystem", "KnownSystem", "ExactSystem"] in lineages
    assert [names for names in lineages if len(names) > MOST_DEPTH] == []


def test_no_object_changes_its_class():
    for file, nodes in nodes_by_file().items():
        for node in nodes:
            is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            assert not (is_assigned and node.attr == "__class__"), file
            assert not (isinstance(node, ast.Constant) and node.value == "__class__"), file


@pytest.mark.parametrize("name", INTERFACES)
def test_a_central_interface_has_about_a_dozen_members(name):
    """Members are its methods, its properties and the attributes that its body declares."""

    interface = getattr(importlib.import_module(f"shortcut_train.physics.control.{INTERFACES[name]}"), name)
    members = sorted(member for member in {*dir(interface), *interface.__annotations__} if not member.startswith("_"))
    assert len(members) <= MOST_MEMBERS, members


def test_every_doubt_is_raised_somewhere():
    used = {
        node.attr
        for file, nodes in nodes_by_file().items()
        for node in nodes
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "Doubt"
    }
    assert {doubt.name for doubt in Doubt} - used == set()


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

"""The first promise: a program written against a release keeps working."""

import ast
from pathlib import Path

import pytest

from tests.released import program_v1 as program

QUICK = [
    program.problems_in_files_and_in_python,
    program.one_trial_in_python,
    program.theory_and_a_simulator_in_python,
    program.gymnasium,
]
WITH_PROCESSES = [program.a_sweep_in_python, program.commands_that_train_nothing, program.commands_that_train]


@pytest.mark.parametrize("part", [*QUICK, *(pytest.param(part, marks=pytest.mark.slow) for part in WITH_PROCESSES)])
def test_a_program_for_the_first_release_works(part, tmp_path):
    part(tmp_path)


def test_that_program_imports_the_public_interface_alone():
    nodes = list(ast.walk(ast.parse(Path(program.__file__).read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name for name in modules if name.startswith(("shortcut_train", "tests"))} == {
        "shortcut_train",
        "shortcut_train.gym",
    }

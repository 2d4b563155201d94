"""The first promise: a program written against a release keeps working."""

import ast
from pathlib import Path

import pytest

from tests.released import program_v1, program_v2, program_v3

QUICK = [
    program_v1.problems_in_files_and_in_python,
    program_v1.one_trial_in_python,
    program_v1.theory_and_a_simulator_in_python,
    program_v1.gymnasium,
    program_v2.formulas_and_conditions,
    program_v2.names_that_later_releases_may_use,
    program_v2.tensor_factors,
    program_v2.a_particle,
    program_v3.problems_as_objects,
    program_v3.formulas_for_numbers_and_of_the_time,
    program_v3.quantities_and_conditions,
    program_v3.a_free_duration,
    program_v3.quantities_of_a_cycle,
    program_v3.a_particle_on_a_ring,
    program_v3.devices,
    program_v3.uncertain_parameters,
    program_v3.linear_langevin_equations,
    program_v3.the_oscillator,
    program_v3.a_simulator_with_parameters,
    program_v3.a_name_of_the_user_wins_over_a_new_one,
    program_v3.labels_and_units,
]
WITH_PROCESSES_OR_REPORTS = [
    program_v1.a_sweep_in_python,
    program_v1.commands_that_train_nothing,
    program_v1.commands_that_train,
    program_v2.ramps_and_starts,
    program_v2.a_cycle,
    program_v2.a_deterministic_simulator_in_several_files,
    program_v2.feedback,
    program_v2.commands,
    program_v2.a_sweep_in_python,
    program_v3.a_name_of_the_user_keeps_its_column,
    program_v3.the_files_of_an_ensemble,
    program_v3.training_on_moments,
    program_v3.sampled_langevin_equations,
    program_v3.measurements,
    program_v3.commands,
]


@pytest.mark.parametrize(
    "part",
    [*QUICK, *(pytest.param(part, marks=pytest.mark.slow) for part in WITH_PROCESSES_OR_REPORTS)],
    ids=lambda part: f"{part.__module__[-2:]}-{part.__name__}",
)
def test_a_program_for_a_release_works(part, tmp_path):
    part(tmp_path)


@pytest.mark.parametrize("program", [program_v1, program_v2, program_v3])
def test_those_programs_import_the_public_interface_alone(program):
    nodes = list(ast.walk(ast.parse(Path(program.__file__).read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name for name in modules if name.startswith(("shortcut_train", "tests"))} == {
        "shortcut_train",
        "shortcut_train.gym",
    }

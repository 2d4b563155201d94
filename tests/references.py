"""The reference values and problem files of tests/data."""

import csv
from pathlib import Path

import pytest

DATA = Path(__file__).parent / "data"
PROBLEMS = DATA / "problems"
FURTHER_SEEDS = [pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 5)]
FIVE_SEEDS = [0, *FURTHER_SEEDS]


def _rows(name):
    with (DATA / "reference" / name).open() as file:
        return list(csv.DictReader(file))


CLASSICAL_EXACT = [{key: float(value) for key, value in row.items()} for row in _rows("classical_exact.csv")]
OPTIMA = {(r["problem"], float(r["lambda_f"])): float(r["entropy_production"]) for r in _rows("optima_20_steps.csv")}
OPTIMA |= {("quantum", target): value for (name, target), value in OPTIMA.items() if name == "classical"}
FILE_OPTIMA = {row["file"]: float(row["objective"]) for row in _rows("problem_optima.csv")}
FILE_OPTIMA["laboratory_units.toml"] = FILE_OPTIMA["coherent.toml"]
OBJECTIVE_OPTIMA = {row["file"].removesuffix(".toml"): float(row["objective"]) for row in _rows("objective_optima.csv")}
# Each file's objective, the share within which it must be met, and whether no better one is expected.
QUANTUM_OPTIMA = {
    row["file"]: (float(row["objective"]), float(row["share"]), "best known" not in row["how it is known"])
    for row in _rows("quantum_optima.csv")
}

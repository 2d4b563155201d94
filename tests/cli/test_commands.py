import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import shortcut_train as st
from shortcut_train.options import read_values
from tests import commands
from tests.references import PROBLEMS

BAD_INPUT = {
    "sweep --lambda-f 1.6:0.2:0.2": "runs backwards",
    "sweep --lambda-f 0.2:1:0": "step is 0",
    "sweep --lambda-f 0.2:1": "START:END:STEP",
    "sweep --lambda-f=": "finite number",
    "sweep --lambda-f nan": "'nan'",
    "sweep --lambda-f 1,1": "twice",
    "sweep --lambda-f 1,11": "outside the bounds",
    "sweep --lambda-f 0:1:1e-9": "more than 10,000 trials",
    "sweep --lambda-f 0:1:0.001 --vary beta=1:2:0.001": "1,002,001 trials",
    "sweep --lambda-f 1 --set lambda_f=2": "both set and varied",
    "sweep --steps 0": "steps is 0",
    "sweep --set duration=-1": "duration is -1",
    "sweep --vary duration=1,0": "duration is 0",
    "sweep --vary lamda_f=1": "Did you mean 'lambda_f'?",
    "sweep --set beta": "NAME=VALUE",
    "sweep clasical": "Did you mean 'classical'?",
    "sweep absent.toml": "absent.toml cannot be read",
    "sweep --actors 100 --local": "this machine has",
    "sweep --actors -1": "actors",
    "sweep --seeds 0": "seeds is 0",
    "train --seed -1": "seed is -1",
    "train --tolerance nan": "tolerance is nan",
    "train --recipe quick": "'fast', 'paper' or 'feedback'",
    "train --batch 33": "even",
    "train --episodes 0 --no-refine": "nothing would find a protocol",
    "train --lambda-f 0.2,0.4": "one number here",
    "theory --set epsilon_f=1": "not a parameter of classical",
    "evaluate classical absent.csv": "absent.csv cannot be read",
    "resume .": "not a run folder",
    "report absent": "not a run folder",
    "monitor": "no run in runs/",
    "example tarp": "Did you mean 'trap'?",
}


@pytest.mark.parametrize("line", BAD_INPUT)
def test_bad_input_gets_status_2_and_one_line_and_writes_nothing(cli, tmp_path, line):
    done = cli(*line.split(), status=2)
    assert BAD_INPUT[line] in done.stderr and len(done.stderr.splitlines()) == 1
    assert not done.stdout and not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["sweep", "train"])
def test_an_out_that_holds_anything_is_left_alone(cli, tmp_path, command):
    (tmp_path / "notes.txt").write_text("mine")
    assert "already holds files" in cli(command, "--out", tmp_path, status=2).stderr
    assert "is a file" in cli(command, "--out", "notes.txt", status=2).stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("notes.txt", "mine")]


@pytest.mark.parametrize(
    ("arguments", "trials"),
    [
        (["coherent"], [{"lambda_f": round(0.2 * n, 1)} for n in range(1, 10)]),
        (["coherent", "--set", "lambda_f=1"], [{"lambda_f": 1}]),
        (["--vary", "beta=1,2"], [{"lambda_f": 1, "beta": 1}, {"lambda_f": 1, "beta": 2}]),
        ([PROBLEMS / "coherent.toml", "--seeds", 2], [{}, {}]),
    ],
)
def test_only_a_built_in_with_nothing_varied_gets_the_default_targets(cli, monkeypatch, arguments, trials):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("shortcut_train.api.runs.run_on_ray", interrupt)
    cli("sweep", *arguments, "--local", "--out", "run", status=130)
    assert [trial.parameters for trial in st.load_run("run").trials] == trials


def test_ranges_include_their_end_and_hold_the_decimals_that_were_typed():
    assert read_values("x", "0.2:1.0:0.2,1.48") == [0.2, 0.4, 0.6, 0.8, 1.0, 1.48]
    assert read_values("x", "-0.1:-0.35:-0.1") == [-0.1, -0.2, -0.3]


def test_help_and_the_import_load_no_heavy_library():
    code = "import sys, shortcut_train.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "ray", "qutip", "numpy", "pydantic"} & set(loaded)
    assert "--lambda-f" in commands.run("sweep", "--help").stdout


def test_every_public_name_loads():
    assert all(callable(getattr(st, name)) for name in st.__all__)


def test_train_writes_a_run_folder_whose_protocol_evaluates_to_its_row(cli, tmp_path):
    row = json.loads(cli("train", "coherent", "--lambda-f", "-0.8", "--json").stdout)
    (run,) = (tmp_path / "runs").glob("coherent-*")
    assert pq.read_table(run / "results.parquet").to_pylist() == [{k: v for k, v in row.items() if k != "run"}]
    with (run / "results.csv").open() as file:
        assert float(next(csv.DictReader(file))["objective"]) == row["objective"]
    folder = run / "trials" / row["trial"]
    names = {"protocol.csv", "trajectory.parquet", "learning_curve.parquet", "policy.safetensors", "result.json"}
    assert {file.name for file in folder.iterdir()} == names
    assert (run / "report.html").exists() and list(run.glob("tune/*/events.*"))
    assert st.load_run(run).results[0].problem == st.load_problem("coherent", lambda_f=-0.8)

    scored = json.loads(cli("evaluate", "coherent", folder / "protocol.csv", "--lambda-f", "-0.8", "--json").stdout)
    assert all(scored[key] == row[key] for key in ("entropy_production", "work", "heat", "distance"))


def test_evaluate_reports_broken_bounds(cli, tmp_path):
    (tmp_path / "mine.csv").write_text("t,lambda\n0,12\n0.1,1\n")
    done = cli("evaluate", "classical", "mine.csv")
    assert "entropy_production" in done.stdout and "lambda is 12 from t = 0, outside its bounds" in done.stderr


def test_theory_gives_null_where_nothing_is_known(cli):
    known = json.loads(cli("theory", "coherent", "--json").stdout)
    assert (known["exact"], known["reachable"]) == (None, None) and known["lower_bound"] > 0
    assert "limit is lambda_f = 1.489689" in cli("theory", "--lambda-f", "1.5").stdout
    assert json.loads(cli("theory", PROBLEMS / "ladder.toml", "--json").stdout)["lambda_f_limit"] is None


def test_a_failed_trial_gives_status_1_and_resume_runs_the_copy_of_its_file(cli, tmp_path):
    code = cli("example", "trap").stdout.replace("        kept =", "        open('licence')\n        kept =")
    (tmp_path / "mine.py").write_text(code)
    line = code[: code.index("open('licence')")].count("\n") + 1
    done = cli("train", "mine.py", "--episodes", 512, "--steps", 3, "--out", "run", status=1)
    assert f"mine.py, line {line}: FileNotFoundError" in done.stderr
    (tmp_path / "mine.py").unlink()
    assert f"run/problem.py, line {line}" in cli("resume", "run", status=1).stderr
    (tmp_path / "licence").touch()
    assert json.loads(cli("resume", "run", "--json").stdout)[0]["status"] == "reached"


def saved_examples(cli, folder, listing):
    listed = re.findall(r"^(\w+) +(\.toml|\.py) ", listing, re.MULTILINE)
    for name, suffix in listed:
        (folder / f"{name}{suffix}").write_text(cli("example", name + suffix).stdout)
    return [folder / f"{name}{suffix}" for name, suffix in listed]


@pytest.mark.slow
def test_every_example_is_listed_and_loads(cli, tmp_path):
    saved = saved_examples(cli, tmp_path, cli("example").stdout)
    shipped = [file for file in (Path(st.__file__).parent / "examples").rglob("*") if file.suffix in (".toml", ".py")]
    assert sorted(file.name for file in saved) == sorted(file.name for file in shipped)
    assert all(file.read_text() == (tmp_path / file.name).read_text() for file in shipped)
    assert all(st.load_problem(file).controls for file in saved)


@pytest.mark.long
def test_every_starter_arrives(cli, tmp_path):
    for file in saved_examples(cli, tmp_path, cli("example").stdout.partition("\n\n")[0]):
        assert st.train(file, episodes=512).status == "reached", file.name


def test_a_coarse_grid_is_named_and_ramps_mend_it(cli, tmp_path):
    slow = ["classical", "--lambda-f", 2, "--set", "duration=1000"]
    assert "--shape linear" in " ".join(cli("train", *slow, "--episodes", 0, "--out", "held").stdout.split())
    assert "--shape linear" in (tmp_path / "held" / "report.html").read_text()
    row = json.loads(cli("train", *slow, "--episodes", 0, "--shape", "linear", "--start", "held", "--json").stdout)
    assert row["objective"] == pytest.approx(row["exact"], rel=1e-4)
    assert (row["message"], row["start"]) == (None, "given")
    (file,) = (tmp_path / row["run"]).glob("trials/*/protocol.csv")
    assert json.loads(cli("evaluate", *slow, file, "--json").stdout)["objective"] == pytest.approx(row["objective"])

    (tmp_path / "line.csv").write_text("t,lambda\n0,0\n1000,2\n")
    line = json.loads(cli("evaluate", *slow, "line.csv", "--shape", "linear", "--json").stdout)
    assert row["objective"] < line["objective"] < 1.05 * row["objective"]
    assert "'constant' or 'linear'" in cli("train", "--shape", "cubic", status=2).stderr

"""The second promise: run folders that a release stored open, report and resume.

Each was interrupted with one trial ended and the next half learned.
run_v1* are by 97c12b5, run_v2* by 9f53fac, and run_v3* by a2ad8c8.
"""

import json
import math
import shutil

import pyarrow.parquet as pq
import pytest

import shortcut_train as st
from tests import commands
from tests.references import DATA, FILE_OPTIMA, OPTIMA

# The best objective of each trial, and how near to it the trial must end.
STORED = {
    "run_v1": ([OPTIMA["coherent", target] for target in (0.6, 1.0, 1.4)], 1e-6),
    "run_v1_file": ([FILE_OPTIMA["two_baths.toml"], 0.25312536], 1e-6),  # the second from that release, undisturbed
    "run_v1_simulator": ([4.0, 2.0], 0.01),
    "run_v2_ramps": ([0.0451860672, 0.0316041110], 1e-6),  # this and the next from that release, undisturbed
    "run_v2_particle": ([0.37733977, 0.66598983], 1e-3),
    "run_v2_cycle": ([0.00928843 * math.tanh(1), 0.00928843 * 2 * math.tanh(0.5)], 1e-6),
    "run_v2_simulator": ([4.0, 2.0], 0.01),
    "run_v2_feedback": ([1.0, 2.0], 1e-3),
    # All that follow are from that release, undisturbed.
    "run_v3_duration": ([1.38623463, 2.82861277], 1e-5),
    "run_v3_device": ([0.672234206, 0.485896376], 1e-6),
    "run_v3_ensemble": ([0.450906937, 0.451292935], 1e-6),
    "run_v3_linear": ([0.355106996, 0.411920742], 1e-6),
    "run_v3_oscillator": ([1.10210486, 1.29418462], 1e-6),
    # These may differ by three or four standard errors.
    "run_v3_sampled": ([0.412, 0.296], 0.15),
    "run_v3_sampled_ensemble": ([0.292, 0.237], 0.15),
    "run_v3_measurements": ([0.116, -0.106], 0.25),
}
SLOW = pytest.mark.slow
# Sampled Langevin equations take seconds to compile, and their numbers depend on the processor.
SAMPLED = ("run_v3_sampled", "run_v3_sampled_ensemble", "run_v3_measurements")
MARKS = {name: [SLOW] if name in SAMPLED else [] for name in STORED}


@pytest.fixture(params=[pytest.param(name, marks=MARKS[name]) for name in STORED])
def stored(request, tmp_path):
    return shutil.copytree(DATA / request.param, tmp_path / request.param)


def test_a_stored_run_opens_whole(stored):
    run = st.load_run(stored)
    (result,) = run.results
    assert len(run.unfinished) == len(STORED[stored.name][0]) - 1
    written = json.loads((result.path / "result.json").read_text())
    assert {name: getattr(result, name) for name in written} == written
    assert result.trajectory.num_rows == len(result.protocol.times) and result.learning_curve and result.weights
    for file in stored.glob("problem_files/*"):
        shutil.copy(file, stored)
    problem = result.problem if result.work is not None else stored / "problem.py"
    scored = st.evaluate(problem, result.policy or result.protocol, episodes=51_200 if result.policy else 20_000)
    noise = 4 * result.objective_error if stored.name in SAMPLED else 0
    assert scored.objective == pytest.approx(result.objective, rel=1e-3 if result.sites else 1e-6, abs=noise)


@pytest.mark.parametrize(
    ("name", "column", "weights"),
    [("run_v3_ensemble", "member_weight", [0.25] * 4), ("run_v3_sampled_ensemble", "weight", [0.5] * 2)],
)
def test_a_stored_ensemble_keeps_the_columns_of_its_members(name, column, weights, tmp_path):
    (result,) = st.load_run(shutil.copytree(DATA / name, tmp_path / name)).results
    written = pq.read_table(result.path / "members.parquet")
    assert result.members.select(written.column_names) == written
    assert result.members[column].to_pylist() == pytest.approx(weights)
    assert result.members["member_weight"].to_pylist() == pytest.approx(weights)


@SLOW
def test_a_stored_run_reports(stored):
    page = st.report(stored).read_text()
    assert f"{st.load_run(stored).results[0].objective:.7g}" in page and "could not be drawn" not in page


@pytest.mark.parametrize(
    ("stored", "on_ray"),
    [
        *(pytest.param(name, False, marks=MARKS[name]) for name in STORED),
        *(pytest.param(name, True, marks=pytest.mark.long) for name in ("run_v1", "run_v1_file", "run_v1_simulator")),
    ],
    indirect=["stored"],
)
def test_a_stored_run_resumes_from_its_checkpoint_and_keeps_what_had_ended(stored, on_ray, monkeypatch):
    ended = {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in stored.glob("trials/0_*/*")}
    assert list(stored.glob("trials/1_*/checkpoint.safetensors"))
    if on_ray:
        rows = json.loads(commands.run("resume", stored, "--local", "--json").stdout)
    else:
        manifest = json.loads((stored / "run.json").read_text())
        manifest["options"]["actors"] = 0
        (stored / "run.json").write_text(json.dumps(manifest))
        monkeypatch.setattr("shortcut_train.reporting.page.write_report", lambda *_: [])
        rows = st.resume(stored, progress=False).to_pylist()
    optima, tolerance = STORED[stored.name]
    assert [row["objective"] for row in rows] == pytest.approx(optima, rel=tolerance)
    assert {row["status"] for row in rows} == {"reached"}
    assert ended and all((file.read_bytes(), file.stat().st_mtime_ns) == was for file, was in ended.items())

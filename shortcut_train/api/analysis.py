"""`evaluate`, `theory` and `report`: what needs no training."""

import os
import warnings
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.loading import load_on_grid, load_problem
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.checks import assess
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES, Evaluation
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.physics.text import PathLike
from shortcut_train.results.protocol_file import read_protocol
from shortcut_train.results.run import MANIFEST, load_run
from shortcut_train.results.trial_files import read_rule


def evaluate(
    problem: AnyProblem | PathLike,
    protocol: Protocol | Rule | PathLike,
    *,
    shape: str | None = None,
    seed: int = 0,
    episodes: int = SCORING_EPISODES,
) -> Evaluation:
    """Score a protocol, a feedback policy, or the file of either. `seed` and `episodes` are for a simulator's sampling.

    With the `shape` "linear", the points of a file with one time column are joined by ramps.
    """
    problem = load_on_grid(problem, None, shape)
    if not isinstance(protocol, Protocol | Rule | str | os.PathLike):
        raise InputError("Give a Protocol(controls, times, values), a result's policy, or the path of a protocol file.")
    if seed < 0 or episodes < 2:
        raise InputError(f"seed is {seed} and episodes is {episodes}. Give a seed from 0, and at least 2 episodes.")
    if not isinstance(protocol, Protocol | Rule):
        path = Path(protocol).expanduser()
        protocol = read_rule(path) if path.suffix == ".safetensors" else read_protocol(path, problem)
    system = system_of(problem, feedback=isinstance(protocol, Rule))
    if isinstance(protocol, Rule):
        system.method.check_observed()
    return assess(system, protocol, Scoring(seed, episodes, None)).evaluation


def theory(problem: AnyProblem | PathLike = "classical") -> Theory:
    """The exact optimum, a lower bound and reachability, as far as they are known."""
    return system_of(load_problem(problem)).theory(find_limit="always")


def report(*runs: PathLike, out: PathLike | None = None) -> Path:
    """Draw one run's report again in its folder, or several runs together into `out`. Returns the page's path."""
    from shortcut_train.reporting.page import REPORT_FILE, write_report

    loaded = [load_run(run) for run in runs]
    if not loaded or (len(loaded) > 1 and out is None):
        raise InputError("Give one run, or several with the folder to draw them into (--out DIR).")
    folder = loaded[0].path if out is None else Path(out).expanduser()
    is_its_folder = len(loaded) == 1 and folder.resolve() == loaded[0].path.resolve()
    if not is_its_folder and folder.exists():
        # An earlier report may be drawn over, but nothing else, and no run's own.
        held = {entry.name for entry in folder.iterdir()} if folder.is_dir() else {MANIFEST}
        if held and (REPORT_FILE not in held or held - {REPORT_FILE, "figures"}):
            raise InputError(f"{folder} already holds files, and nothing is overwritten. Choose a new or empty folder.")
    for warning in write_report(loaded, folder):
        warnings.warn(warning, stacklevel=2)
    return folder / REPORT_FILE

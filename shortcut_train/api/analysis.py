"""`evaluate`, `theory` and `report`: what needs no training."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from shortcut_train.errors import InputError
from shortcut_train.loading import load_on_grid, load_problem
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.controller import Controller
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.checks import assess
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES, Evaluation
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import AnyProblem, estimator_of, system_of
from shortcut_train.physics.text import PathLike
from shortcut_train.results.protocol_file import read_protocol
from shortcut_train.results.run import MANIFEST, load_run
from shortcut_train.results.trial_files import read_rule
from shortcut_train.trial.threads import one_thread


def evaluate(
    problem: AnyProblem | PathLike,
    protocol: Protocol | Rule | Controller | PathLike,
    *,
    shape: str | None = None,
    seed: int = 0,
    episodes: int = SCORING_EPISODES,
) -> Evaluation:
    """Score a protocol, a feedback policy, or the file of either. `seed` and `episodes` are for a simulator's sampling.

    A policy or a controller keeps the filter of the problem on which it was trained.
    With the `shape` "linear", the points of a file with one time column are joined by ramps.
    """
    problem = load_on_grid(problem, None, shape)
    if isinstance(protocol, Controller):
        protocol = protocol.policy
    if not isinstance(protocol, Protocol | Rule | str | os.PathLike):
        raise InputError("Give a Protocol(controls, times, values), a result's policy, or the path of a protocol file.")
    if seed < 0 or episodes < 2:
        raise InputError(f"seed is {seed} and episodes is {episodes}. Give a seed from 0, and at least 2 episodes.")
    if not isinstance(protocol, Protocol | Rule):
        path = Path(protocol).expanduser()
        protocol = read_rule(path) if path.suffix == ".safetensors" else read_protocol(path, problem)
    system = system_of(problem, feedback=isinstance(protocol, Rule))
    scoring = Scoring(seed, episodes, None)
    if isinstance(protocol, Rule):
        system.method.check_observed()
        scoring = replace(scoring, estimator=estimator_of(protocol, problem))
    return assess(system, protocol, scoring).evaluation


def theory(problem: AnyProblem | PathLike = "classical", *, geodesic: bool = False) -> Theory:
    """The exact optimum, a lower bound and reachability, as far as they are known.

    With `geodesic`, also the `thermodynamic_length` and the `geodesic` protocol of slow driving.
    """
    loaded = load_problem(problem)
    system = system_of(loaded)
    known = system.theory(find_limit="always")
    if not geodesic:
        return known
    from shortcut_train.physics.control.geometry.slow_driving import as_protocol, geodesic_of

    with one_thread():
        found = geodesic_of(system)
    return replace(known, thermodynamic_length=found.length, geodesic=as_protocol(found, loaded, loaded.duration))


def friction(problem: AnyProblem | PathLike, controls: Mapping[str, ArrayLike] | ArrayLike) -> Array:
    """The friction tensor ζ, with which slow driving wastes the work ∫ u̇ᵀ ζ(u) u̇ dt.

    `controls` are a dict of their values, or an array whose last axis has them in the problem's order. For many points
    the result is (..., controls, controls).
    """
    loaded = load_problem(problem)
    values = _values_of_controls(controls, loaded)
    points = values.reshape(-1, values.shape[-1])
    with one_thread():
        tensors = system_of(loaded).method.linear_response(points).friction(points)
    if len(unsettled := points[np.isnan(tensors).any(axis=(1, 2))]):
        where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(loaded.controls, unsettled[0], strict=True))
        raise InputError(
            f"The friction is not finite at {where}, or cannot be resolved there. The system may not settle: a rate "
            "is 0, the potential does not confine, or a barrier is too high."
        )
    return tensors.reshape(*values.shape, -1)


def _values_of_controls(given: Mapping[str, ArrayLike] | ArrayLike, problem: AnyProblem) -> Array:
    """(..., controls). A single control needs no axis of its own."""
    names = list(problem.controls)
    advice = f"Give a value for each of {', '.join(names)}, as a dict or in that order."
    try:
        if isinstance(given, Mapping):
            if set(given) != set(names):
                raise InputError(f"controls has {', '.join(map(str, given)) or 'nothing'}. {advice}")
            given = np.stack(np.broadcast_arrays(*(given[name] for name in names)), axis=-1)
        values = np.asarray(given, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"controls is {given!r:.60}. {advice}") from None
    if len(names) == 1 and values.shape[-1:] != (1,):
        values = values[..., None]
    if values.shape[-1:] != (len(names),) or not values.size:
        raise InputError(f"controls has the shape {values.shape}. {advice}")
    for name, column in zip(names, np.moveaxis(values, -1, 0), strict=True):
        low, high = problem.controls[name].bounds
        if len(outside := column[~((low <= column) & (column <= high))]):
            raise InputError(f"{name} is {outside[0]:g}, outside its bounds [{low:g}, {high:g}]. Widen those.")
    return values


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

"""Least-dissipation protocols, cycles and feedback rules for open systems.

The names in `__all__` are the public interface. Each loads on first use, so that importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shortcut_train.api.analysis import evaluate, friction, report, theory
    from shortcut_train.api.training import resume, sweep, train
    from shortcut_train.errors import InputError, RunError
    from shortcut_train.loading import load_problem
    from shortcut_train.physics.control.scoring.evaluation import Evaluation
    from shortcut_train.physics.control.theory import Theory
    from shortcut_train.physics.problem.controls import Control
    from shortcut_train.physics.problem.parts import Bath, Collapse, Condition, Quantity, Term
    from shortcut_train.physics.problem.protocol import Protocol
    from shortcut_train.physics.systems.catalogue import Problem
    from shortcut_train.physics.systems.simulator.problem import Simulator, SimulatorProblem
    from shortcut_train.results.result import Result
    from shortcut_train.results.run import Run, load_run

__all__ = [
    "Bath",
    "Collapse",
    "Condition",
    "Control",
    "Evaluation",
    "InputError",
    "Problem",
    "Protocol",
    "Quantity",
    "Result",
    "Run",
    "RunError",
    "Simulator",
    "SimulatorProblem",
    "Term",
    "Theory",
    "evaluate",
    "friction",
    "load_problem",
    "load_run",
    "report",
    "resume",
    "sweep",
    "theory",
    "train",
]

_HOMES = {
    "api.analysis": ("evaluate", "friction", "report", "theory"),
    "api.training": ("resume", "sweep", "train"),
    "errors": ("InputError", "RunError"),
    "physics.problem.controls": ("Control",),
    "physics.control.scoring.evaluation": ("Evaluation",),
    "loading": ("load_problem",),
    "physics.problem.parts": ("Bath", "Collapse", "Condition", "Quantity", "Term"),
    "physics.systems.catalogue": ("Problem",),
    "physics.problem.protocol": ("Protocol",),
    "physics.systems.simulator.problem": ("Simulator", "SimulatorProblem"),
    "physics.control.theory": ("Theory",),
    "results.result": ("Result",),
    "results.run": ("Run", "load_run"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("shortcut-train")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

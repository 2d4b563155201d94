"""The options that several commands share, and how their text is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shortcut_train.errors import InputError

if TYPE_CHECKING:
    from shortcut_train.physics.systems.catalogue import AnyProblem

ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="classical, quantum, coherent, a .toml file or a .py file.")
]
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change beta, duration, <control>_i, <control>_f or a named parameter. Repeatable.",
    ),
]
Target = Annotated[str | None, Option("--lambda-f", metavar="VALUE", help="Short for --set lambda_f=VALUE.")]
Seed = Annotated[int, Option(metavar="S", help="The first seed.")]
Recipe = Annotated[
    str | None,
    Option(
        metavar="fast|paper|feedback",
        help="How the policy learns. Default: fast, or feedback for a problem that needs it.",
    ),
]
Episodes = Annotated[int | None, Option(metavar="N", help="The training budget; 0 skips learning.")]
Steps = Annotated[int | None, Option(metavar="N", help="Intervals in the protocol.")]
Shape = Annotated[str | None, Option(metavar="constant|linear", help="Hold each control within a step, or ramp it.")]
Start = Annotated[Path | None, Option(metavar="FILE_OR_RUN", help="Begin with this protocol, or a finished run's.")]
Starts = Annotated[
    int | None, Option(metavar="N", help="How many starts refinement solves. With --start, 1 only polishes that one.")
]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="End each trial's search in time, and deliver the best so far.")
]
Batch = Annotated[int | None, Option(metavar="N", help="Episodes in an update.")]
Actors = Annotated[
    int, Option(metavar="N", help="Actors for each trial's episodes and starts; with 0, the trial runs them itself.")
]
Geodesic = Annotated[
    bool, Option("--geodesic", help="Also find the geodesic of slow driving, and its thermodynamic length.")
]
NoRefine = Annotated[bool, Option("--no-refine", help="Deliver the policy's own protocol.")]
Tolerance = Annotated[
    float | None,
    Option(metavar="D", help="The distance that counts as arrival: 1e-6, or 5e-3 if not refined."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="A new or empty run folder; else runs/<problem>-<time>.")]
Resume = Annotated[
    bool, Option("--resume", help="If --out already holds this run, finish it. Another problem or options are refused.")
]
Local = Annotated[bool, Option("--local", help="Run on this machine, even in a Slurm job or if a cluster is up.")]
Cpus = Annotated[int | None, Option(metavar="N", help="Use at most N of this machine's CPUs. Not for a cluster.")]
Address = Annotated[str | None, Option(metavar="A", help="Run on the cluster that this machine is a node of.")]
Cluster = Annotated[Path | None, Option(metavar="FILE", help="Run on the cluster that `ray up FILE` made.")]
Json = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]


def assignments(option: str, given: list[str] | None, lambda_f: str | None = None) -> dict[str, str]:
    found = {} if lambda_f is None else {"lambda_f": lambda_f}
    for text in given or []:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise InputError(f"{option} has '{text}'. Write NAME=VALUE, such as {option} duration=2.")
        if name in found:
            raise InputError(f"{name} is given twice. Give it once.")
        found[name] = value
    return found


def problem_with(
    name: str, settings: dict[str, str], steps: int | None = None, shape: str | None = None
) -> "AnyProblem":
    from shortcut_train.loading import load_on_grid
    from shortcut_train.options import read_number

    for key, text in settings.items():
        if key == "shape":
            raise InputError(f"shape is no number to set. Use --shape {text}.")
        if "," in text or ":" in text:
            raise InputError(
                f"{key} is '{text}', but it takes one number here, such as 0.5. `sweep --vary` takes several."
            )
    values = {key: read_number(key, text) for key, text in settings.items()}
    return load_on_grid(name, steps, shape, **values)

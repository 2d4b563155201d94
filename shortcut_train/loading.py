"""Finding a problem: a built-in's name, a problem file, or a Python file that defines `problem`."""

import contextlib
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.problem.base import ControlledProblem, Source
from shortcut_train.physics.problem.formula import NAME, parse_complex
from shortcut_train.physics.problem.pauli import parse_pauli_sum
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.catalogue import AnyProblem, Problem
from shortcut_train.physics.text import UNDECODED, PathLike, read_bytes, read_text
from shortcut_train.user_code.running import run_source

BUILT_INS = ("classical", "quantum", "coherent")
_TOML_RULES = (
    "Write each key once as key = value, with straight quotes around text, a point in decimals, and every bracket "
    "closed."
)
_QUOTED_OR_BARE = re.compile(r""" "[^"]*" | '[^']*' | \#.* | (?P<bare>[^][{}=,"'\#]+) """, re.VERBOSE)


def load_problem(source: PathLike | AnyProblem = "classical", /, **parameters: float | str) -> AnyProblem:
    """What `source` names, with `beta`, `duration`, `<control>_i`, `<control>_f`, `steps` or `shape` changed."""
    return _find(source).with_parameters(**parameters)


def load_on_grid(
    source: PathLike | AnyProblem, steps: int | None, shape: str | None, /, **parameters: float
) -> AnyProblem:
    """What `source` names, with these `steps` and this `shape`. None leaves the problem's own."""
    grid = {key: value for key, value in (("steps", steps), ("shape", shape)) if value is not None}
    return load_problem(source, **parameters | grid)


def _find(source: PathLike | AnyProblem) -> AnyProblem:
    if isinstance(source, AnyProblem):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{source!r:.60} is not a problem. Give a built-in's name, a path or a Problem.")
    if isinstance(source, str) and source.lower() in BUILT_INS:
        return _built_in(source.lower())
    path = Path(source).expanduser()
    if path.suffix.lower() == ".toml":
        return _read_toml(path)
    if path.suffix.lower() == ".py":
        return run_source(Source(path.absolute(), read_bytes(path)))
    raise InputError(
        f"'{source}' is neither a built-in problem nor a .toml or .py file. {suggestion(str(source), BUILT_INS)}"
    )


def _built_in(name: str) -> Problem:
    """The paper's experiments: H = (ε σx + λ σz)/2, with ε absent, 0 or 0.5 at both ends."""
    lambda_ = {"operator": "0.5 Z", "initial": 0, "final": 1, "bounds": (-10, 10)}
    end = 0.5 if name == "coherent" else 0.0
    epsilon = lambda_ | {"operator": "0.5 X", "initial": end, "final": end}
    system: dict[str, Any]
    if name == "classical":
        system = {"kind": "markov", "controls": {"lambda": lambda_}, "baths": [{"links": [(0, 1)]}]}
    else:
        controls = {"epsilon": epsilon, "lambda": lambda_}
        system = {"kind": "lindblad", "controls": controls, "baths": [{"coupling": "Y"}]}
    problem = Problem(name=name, beta=1, duration=1, **system)
    problem._built_in = True
    return problem


def is_built_in(problem: AnyProblem) -> bool:
    """Whether `problem` came from a built-in's name. A file stays a file, whatever it describes."""
    return problem._built_in


def _read_toml(path: Path) -> Problem:
    text = read_text(path)
    try:
        problem = Problem(**{"name": path.stem, **tomllib.loads(text)})
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        advice = _advice_to_quote(line, int(place[2]) - 1 if place else len(line)) or _TOML_RULES
        raise InputError(f"{path}: TOML syntax error: {error} in `{line.strip()[:80]}`. {advice}") from None
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply to be a problem.") from None
    except BadKey as error:
        raise InputError(f"{path}: {error}") from None
    if any(UNDECODED in name for name in problem.controls):
        raise InputError(f"{path}: a control's name is not in UTF-8. Save the file as UTF-8.")
    return problem


def _advice_to_quote(line: str, column: int) -> str | None:
    """The advice if the fault at this `column` is a name, a formula or an operator that TOML takes only in quotes."""
    pieces = (piece for piece in _QUOTED_OR_BARE.finditer(line) if piece["bare"])
    piece = next((piece for piece in pieces if piece.start() <= column <= piece.end()), None)
    if piece is None:
        return None
    text = piece[0].strip()
    is_header = re.fullmatch(r"\s*\[+[^\W\d][\w.]*\]+\s*(#.*)?", line)
    is_key = is_header or line[piece.end() :].startswith("=")
    foreign_names = [name for name in text.split(".") if NAME.fullmatch(name) and not name.isascii()]
    if is_key and foreign_names:
        return f'TOML takes a name with such letters only in quotes. Write "{foreign_names[0]}".'
    is_value = not is_key and line[: piece.start()].endswith(("=", "[", ","))
    # Without a letter or a sign of arithmetic it is more likely two numbers that lack a comma.
    if is_value and re.search(r"[^\W\deE_]|[*/^]", text) and _is_formula_or_operator(text):
        return f'TOML takes complex numbers, formulas and other text only in quotes. Write "{text}".'
    return None


def _is_formula_or_operator(text: str) -> bool:
    for read in (parse_complex, parse_pauli_sum):
        with contextlib.suppress(ValueError):
            read(text)
            return True
    return False


def source_of(problem: ControlledProblem) -> Source | None:
    return problem._source

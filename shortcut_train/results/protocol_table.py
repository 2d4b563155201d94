"""The columns of a protocol file, as people, NumPy and spreadsheets save them."""

import csv
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from unicodedata import normalize

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.base import TIME_COLUMNS, ControlledProblem
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.text import as_cell

MAX_ROWS = 100_000
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENTS = ("#", "%", "//")
_TIMES = {"t": "t", "time": "t", "t_start": "t_start", "t_end": "t_end"}
_COUNTERS = ("", "index", "step", "unnamed:_0")
_SPREADSHEET_ERROR = re.compile(
    r"#(?:[A-Z/0]+[!?]|N/?[AVD]|#+)\"?(?:\s*[,;\t| ]\s*\"?[-+.0-9#]|(?<=[!?])\s*$|(?<=N/A)$)"
)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_WITH_UNIT = re.compile(r"(.{1,90}?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|/\s*([^\s,;|]+))")

Line = tuple[int, str]


class Fault(Exception):
    """Its arguments are the line and the cause."""


@dataclass
class Table:
    """`columns` has those of t, t_start and t_end that the file has, and then the controls' or their ramps'."""

    lines: list[int] = field(default_factory=list)
    columns: dict[str, list[float]] = field(default_factory=dict)
    rounding: list[float] = field(default_factory=list)  # half a unit in the last printed digit of each row's last time
    assumed: list[str] = field(default_factory=list)  # sentences for the user


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    units: list[str]


def ramp_columns(controls: Iterable[str]) -> list[str]:
    return [f"{name}_{end}" for name in controls for end in ("start", "end")]


def read_table(text: str, problem: ControlledProblem, value_columns: Callable[[list[str]], list[str]]) -> Table:
    """`value_columns` says which columns must hold the controls, given the names in the header."""
    lines = list(enumerate(text.split("\n"), start=1))
    table = Table()
    header = _find_header(lines, problem) or _assume_header(lines, problem, table)
    wanted = _wanted_columns(header, problem, value_columns(header.names))
    body = []
    units = header.units
    for number, line in lines[header.line :]:
        if _SPREADSHEET_ERROR.match(line.lstrip(' \t"')):
            raise Fault(number, f"it begins with a spreadsheet's error: {line.strip()[:40]}. Put a number there.")
        if not _is_comment(line):
            body.append((number, line.partition("#")[0]))
    if len(body) > 1 and _is_units(under := _split(body[0][1], header.delimiter)):
        body = body[1:]
        units = [*units, *filter(None, under)]
    if units:
        table.assumed.append(
            f"Its units ({', '.join(units)[:80]}) are taken to be the problem's own. Nothing is converted."
        )
    if not body or len(body) > MAX_ROWS:
        raise Fault(header.line, f"{len(body)} rows follow the header. Give from 1 to {MAX_ROWS:,}.")

    delimiter = _delimiter_of_rows(body[0][1], header, table)
    table.columns = {name: [] for name in wanted}
    for number, line in body:
        cells = _cells(number, line, header.names, delimiter)
        table.lines.append(number)
        for name in wanted:
            table.columns[name].append(_number(cells.get(name, ""), name, number))
        time = cells.get("t_end" if "t_end" in wanted else "t", "0")
        table.rounding.append(0.5 * 10.0 ** min(100, int(Decimal(_plain(time)).as_tuple().exponent)))
    return table


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _is_comment(line: str) -> bool:
    """Blank lines, and rows of empty cells, count as comments too."""
    return not line.strip(' \t,;|"') or line.lstrip(' \t"').startswith(_COMMENTS)


def _is_units(cells: list[str]) -> bool:
    """Text in every cell, or else the 1 of a pure number. NaN and its like are values gone wrong."""
    words = [cell.lower() for cell in cells if cell not in ("", "1")]
    values = re.compile(rf"{_NUMBER.pattern}(?!/).*|[+-]?(nan|inf(inity)?|na|n/a|null|none)")
    return bool(words) and not any(values.fullmatch(_plain(word)) for word in words)


def _folded(name: str) -> str:
    """Without its case, and with one form of such letters as µ and ε."""
    return normalize("NFKC", name).lower()


def _key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", _folded(name.strip()))


def _plain(cell: str) -> str:
    return cell.replace("−", "-").replace(",", ".")


def _numbers_in(line: str) -> tuple[str, int] | None:
    """The delimiter that parts a line into numbers alone, and how many. Commas come last: they may be decimal."""
    for delimiter in (";", "\t", "|", " ", ","):
        cells = _split(line.partition("#")[0].rstrip(f"{delimiter} "), delimiter)
        if len(cells) > 1 and all(_NUMBER.fullmatch(_plain(cell)) and cell[-1] != "," for cell in cells):
            return delimiter, len(cells)
    return (";", 1) if _NUMBER.fullmatch(_plain(line.partition("#")[0].strip(' \t",;'))) else None


def _name_cells(number: int, text: str, delimiter: str, controls: Sequence[str]) -> _Header:
    spellings = {_folded(spelling): name for name in controls for spelling in (name, as_cell(name))}
    # A control such as T differs from a column of times by its case alone, so those must be written exactly.
    exact = {*controls, *TIME_COLUMNS}
    by_case = spellings.keys() & TIME_COLUMNS

    def column(cell: str) -> str | None:
        if cell in exact:
            return cell
        if _key(cell) in by_case:
            return None
        return spellings.get(_folded(cell)) or spellings.get(_key(cell)) or _TIMES.get(_key(cell))

    if delimiter == " ":
        text = re.sub(r"\s+(?=[(\[])", "", text)  # a unit belongs to the name before it
    names = []
    units = []
    for cell in _split(text, delimiter):
        name = column(cell)
        if not name and (parts := _WITH_UNIT.fullmatch(cell)):
            name = column(parts[1])
            units += [parts[2] or parts[3] or parts[4] or ""] if name else []
        names.append(name or cell)
    return _Header(number, delimiter, names, units)


def _find_header(lines: list[Line], problem: ControlledProblem) -> _Header | None:
    """The line that names most of the columns. NumPy writes it as a comment."""
    best: tuple[tuple[int, bool, int, int], _Header] | None = None
    controls = [*ramp_columns(problem.controls), *problem.controls]
    for (number, line), delimiter in itertools.product(lines[:200], _DELIMITERS):
        for text in dict.fromkeys([line.lstrip("#%/ "), line]):
            header = _name_cells(number, text, delimiter, controls)
            known = {name for name in header.names if name in controls or name in _TIMES}
            if not known:
                continue
            # Prose may mention the columns too; the header is the first such line that numbers follow.
            after = next((later for _, later in lines[number : number + 200] if not _is_comment(later)), "")
            numbers = _numbers_in(after)
            if _is_comment(line) and len(known) == 1 < len(header.names) and numbers and numbers[1] < len(header.names):
                continue
            rank = (len(known), bool(_NUMBER.match(after.lstrip(' \t",;|'))), -number, -len(header.names))
            if best is None or rank > best[0]:
                best = rank, header
    return best[1] if best else None


def _assume_header(lines: list[Line], problem: ControlledProblem, table: Table) -> _Header:
    """Numbers alone are the controls in the problem's order, after no, one or two columns of times."""
    number, line = next(((number, line) for number, line in lines if not _is_comment(line)), (1, ""))
    delimiter, count = _numbers_in(line) or (",", 0)
    times = {0: [], 1: ["t"], 2: ["t_start", "t_end"]}.get(count - len(problem.controls))
    if times is None:
        wanted = ",".join(["t_start", "t_end", *problem.controls])
        raise Fault(number, f"no header names the columns. Begin with {wanted}, or use one time column t.")
    names = [*times, *problem.controls]
    table.assumed.append(f"It has no header, so its columns are taken to be {', '.join(names)}.")
    return _Header(number - 1, delimiter, names, [])


def _wanted_columns(header: _Header, problem: ControlledProblem, values: list[str]) -> list[str]:
    names = header.names
    times = ["t_start", "t_end"] if "t_start" in names or "t_end" in names else ["t"] if "t" in names else []
    wanted = [*times, *values]
    for name in wanted:
        if names.count(name) > 1:
            raise Fault(header.line, f"the column '{name}' appears twice. Keep one.")
        if name not in names:
            raise Fault(header.line, f"the column '{name}' is missing. The file has: {', '.join(names)[:200]}.")
    for name in ("epsilon", "lambda"):
        bare = (_key(parts[1] if (parts := _WITH_UNIT.fullmatch(cell)) else cell) for cell in names)
        if name in bare and name not in map(_key, problem.controls):
            raise Fault(header.line, f"'{name}' is no control of {problem.name}. {suggestion(name, problem.controls)}")
    # Such a column may be the times under another name, and equal steps would then be wrong.
    if not times and (other := [name for name in names if name not in wanted and _key(name) not in _COUNTERS]):
        raise Fault(
            header.line, f"no column is named t. Call '{other[0][:40]}' t if it has the times, or else remove it."
        )
    return wanted


def _delimiter_of_rows(first: str, header: _Header, table: Table) -> str:
    """`numpy.savetxt` parts the rows by spaces, whatever the header that it is given."""
    if len(header.names) == 1:
        return ";"
    found = _numbers_in(first)
    if len(_split(first, header.delimiter)) > 1 or not found or found[1] != len(header.names):
        return header.delimiter
    table.assumed.append(f"Its rows are parted otherwise than its header, and are read as {', '.join(header.names)}.")
    return found[0]


def _cells(number: int, line: str, names: list[str], delimiter: str) -> dict[str, str]:
    cells = _split(line.rstrip(", ") if len(names) == 1 else line, delimiter)
    # Rows longer than the header would shift values into the wrong columns, as decimal commas do.
    if any(cells[len(names) :]) or any(cell and not name for name, cell in list(zip(names, cells, strict=False))[1:]):
        raise Fault(number, "it has more cells than the header. With decimal commas, part the cells by semicolons.")
    if len(cells) < len(names) and delimiter == " ":
        raise Fault(number, f"it has {len(cells)} of {len(names)} cells. Fill the empty ones.")
    return dict(zip(names, cells, strict=False))


def _number(cell: str, column: str, line: int) -> float:
    if not cell:
        raise Fault(line, f"the cell for {column} is empty. Fill it.")
    value = float(_plain(cell)) if _NUMBER.fullmatch(_plain(cell)) and len(cell) < 400 else math.nan
    if not abs(value) <= LARGEST_NUMBER:
        raise Fault(line, f"{column} is '{cell[:40]}', which is not a finite number.")
    return value

"""From a file's times, or its lack of them, to the edges of a protocol's intervals."""

import numpy as np

from shortcut_train.physics.problem.protocol import TIME_TOLERANCE
from shortcut_train.results.protocol_table import Fault, Table

_OTHER_UNIT = 1.001e-3  # times that span no more of the duration are in another unit
_LONG_ROW = 1.5  # of the longest other row


def own_duration(table: Table) -> float | None:
    """For a problem whose duration is free: the file's last time, if it has one above 0."""
    last = table.columns.get("t_end", table.columns.get("t", [0.0]))[-1]
    if last > 0 and "t_end" not in table.columns:
        table.assumed.append(f"The duration is free, so its last time, {last:.9g}, is taken as the end.")
    return last if last > 0 else None


def interval_edges(table: Table, duration: float) -> list[float]:
    """One more than the rows that hold values, which are the first of the table."""
    count = len(table.lines)
    columns = table.columns
    if "t_start" in columns:
        ends = [*columns["t_end"][:-1], _closing_time(table, columns["t_start"][-1], columns["t_end"][-1], duration)]
        return _check(table.lines, columns["t_start"], ends, duration)
    equal = (duration * (np.arange(count + 1) / count)).tolist()
    if "t" not in columns:
        _refuse_unnamed_times(table, duration)
        table.assumed.append(
            f"It has no times, so its {count} rows are taken as equal steps of {duration / count:.6g}."
        )
        return equal
    times = columns["t"]
    if _on_grid(times, (np.arange(count) + 0.5) * duration / count, np.minimum(table.rounding, duration / count / 20)):
        table.assumed.append(f"Its times are taken as the middles of {count} equal steps.")
        return equal
    if count > 1:
        last = _closing_time(table, times[-2], times[-1], duration)
        if last >= duration * (1 - TIME_TOLERANCE):  # this row only closes the one before it
            return _check(table.lines, times[:-1], [*times[1:-1], last], duration)
    edges = _check(table.lines, times, [*times[1:], duration], duration)
    _check_last_row(table, times, duration)
    return edges


def knot_times(table: Table, duration: float) -> tuple[list[float], np.ndarray]:
    """For points that are joined by ramps: the edges, and the row at which each ramp starts. A time twice is a jump."""
    count = len(table.lines)
    if "t" not in table.columns:
        _refuse_unnamed_times(table, duration)
        table.assumed.append(f"It has no times, so its {count} rows are taken as equally spaced points.")
        return (duration * (np.arange(count) / (count - 1))).tolist(), np.arange(count - 1)
    times = np.array(table.columns["t"])
    if not len(firsts := np.flatnonzero(np.diff(times))):
        raise Fault(table.lines[-1], f"all its points are at t = {times[0]:.9g}. Times must rise.")
    starts = times[firsts].tolist()
    ends = times[firsts + 1].tolist()
    ends[-1] = _closing_time(table, starts[-1], ends[-1], duration)
    return _check([table.lines[row + 1] for row in firsts], starts, ends, duration), firsts


def _on_grid(times: list[float], grid: np.ndarray, slack: np.ndarray | float) -> bool:
    return bool(np.all(np.abs(times - grid) <= slack + TIME_TOLERANCE * grid[-1]))


def _refuse_unnamed_times(table: Table, duration: float) -> None:
    """With no header, times and one control too few look just like all the controls."""
    name, values = next(iter(table.columns.items()))
    grids = (np.linspace(0, duration, len(values), endpoint=closed) for closed in (True, False))
    unnamed = any("no header" in sentence for sentence in table.assumed)
    if unnamed and len(table.columns) > 1 and len(values) > 1 and any(_on_grid(values, grid, 0) for grid in grids):
        raise Fault(table.lines[0], f"the first column could be the times or {name}. Name the columns in a header.")


def _closing_time(table: Table, before: float, time: float, duration: float) -> float:
    """The duration, if the last row's `time` is that as it would be printed."""
    off = abs(time - duration)
    if TIME_TOLERANCE * duration < off <= min(table.rounding[-1], 0.01 * duration, (time - before) / 4):
        table.assumed.append(f"Its last time, {time:.9g}, is taken as the duration, {duration:.9g}, rounded.")
        return duration
    return time


def _check_last_row(table: Table, times: list[float], duration: float) -> None:
    """With one time column the last row lasts until the deadline, however far off that is."""
    if len(times) == 1:
        return
    extrapolated = 2 * times[-1] - times[-2]
    held = duration - times[-1]
    if extrapolated <= _OTHER_UNIT * duration:
        raise Fault(
            table.lines[-1],
            f"its times end at {times[-1]:.6g} and suggest a duration of {extrapolated:.6g}, but the problem's is "
            f"{duration:.9g}. Units are never converted: mend the times, or set the duration. If the last row is to "
            f"hold that long, add a row at t = {duration:.9g}.",
        )
    if held > _LONG_ROW * np.diff(times).max():
        table.assumed.append(
            f"Its last row is held from t = {times[-1]:.6g} until the deadline, {duration:.9g}, which is longer than "
            "any other. Check that its times are in the problem's unit."
        )


def _check(lines: list[int], starts: list[float], ends: list[float], duration: float) -> list[float]:
    slack = TIME_TOLERANCE * duration
    times = [0.0]
    for line, start, end in zip(lines, starts, ends, strict=False):
        if len(times) == 1 and abs(start) > slack:
            raise Fault(line, f"the protocol starts at t = {start:.9g}. Start it at 0.")
        if abs(start - times[-1]) > slack:
            fault = "leaves a gap after" if start > times[-1] else "overlaps"
            raise Fault(line, f"it starts at {start:.9g}, so it {fault} the row that ends at {times[-1]:.9g}.")
        if end <= max(start, times[-1]):
            raise Fault(line, f"it runs from {start:.9g} to {end:.9g}. Times must rise.")
        times.append(end)
    if abs(times[-1] - duration) > slack:
        raise Fault(
            lines[len(ends) - 1],
            f"the protocol ends at t = {times[-1]:.9g}, but the problem's duration is {duration:.9g}. "
            "Mend the times, or set the duration.",
        )
    return times

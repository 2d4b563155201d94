"""Curves as TensorBoard events: one run for each trial. The step counts episodes, or refinement's starts."""

import math
import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

from shortcut_train.results.curve import METRICS, RefinementSnapshot, Snapshot


class EventLog:
    """One attempt at one trial. The file is open only during a write, as a sweep may run many trials at once."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns()}"

    def write(self, snapshot: Snapshot) -> None:
        now = time.time()
        steps = snapshot.points["episodes"].tolist()
        if not steps:
            return
        events = []
        if not self._path.exists():
            # A start makes TensorBoard drop what an earlier attempt wrote from this step on.
            events.append(Event(wall_time=now, step=steps[0], session_log=SessionLog(status=SessionLog.START)))
        columns = {name: snapshot.points[name].tolist() for name in METRICS}
        columns["episodes_per_second"] = [snapshot.episodes_per_second] * len(steps)
        for index, step in enumerate(steps):
            events.append(Event(wall_time=now, step=step))
            for name, values in columns.items():
                if not math.isnan(values[index]):
                    events[-1].summary.value.add(tag=name, simple_value=values[index])
        self._append(events)

    def write_refinement(self, snapshot: RefinementSnapshot) -> None:
        event = Event(wall_time=time.time(), step=snapshot.starts)
        for name, value in (("best_objective", snapshot.objective), ("best_miss", snapshot.miss)):
            event.summary.value.add(tag=f"refinement/{name}", simple_value=value)
        self._append([event])

    def _append(self, events: list[Event]) -> None:
        if not self._path.exists():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            events = [Event(wall_time=events[0].wall_time, file_version="brain.Event:2"), *events]
        with self._path.open("ab") as file:
            writer = RecordWriter(file)
            for event in events:
                writer.write(event.SerializeToString())

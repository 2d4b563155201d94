"""Trials in this process, with their snapshots kept, their solves counted, or their clock in the test's hands."""

import itertools
import pickle
from types import SimpleNamespace

from shortcut_train.api.starts import read_starts
from shortcut_train.options import Trial
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.variant import follow
from shortcut_train.refinement.solves import Order
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training
from tests.commands import numbers


def training(problem, checkpoint=None, *, start=None, starts=None, episodes=0, **options):
    given = read_starts(start, problem)
    options = resolve_options(problem, episodes=episodes, starts=given, start_count=starts, **options)
    under_way = Training(problem, options, Trial("0", 0, {}), checkpoint)
    while not under_way.learned:
        under_way.learn()
    return under_way


def with_snapshots(under_way):
    """The result, and a snapshot for every iteration and every solve."""
    snapshots = []
    return under_way.finish(tell=snapshots.append, seconds_apart=0), snapshots


def assert_same(found, expected):
    assert numbers(found.row()) == numbers(expected.row())
    assert found.protocol == expected.protocol


def counted_solves(monkeypatch):
    """A list that grows by the start of each solve."""
    starts = []
    carry_out = Order.carry_out
    monkeypatch.setattr(
        Order, "carry_out", lambda order, solver: starts.append(order.start) or carry_out(order, solver)
    )
    return starts


def tick_with_each_reading(monkeypatch, seconds=1.0):
    """Time then passes only as the trial looks at the clock, which is alike on every machine."""
    readings = itertools.count(0, seconds)
    clock = SimpleNamespace(monotonic=lambda: next(readings), perf_counter=lambda: next(readings))
    for module in ("refinement.running.clock", "trial.timer"):
        monkeypatch.setattr(f"shortcut_train.{module}.time", clock)


class Strangers:
    """Workers that share nothing with the trial or with one another, and that answer three at a time, backwards."""

    def __init__(self, problem):
        self.problem = problem
        self.solves = 0

    def carry_out(self, route, orders):
        def solver():
            return DirectSolver(follow(pickle.loads(pickle.dumps(route)), self.problem.with_parameters()))

        while some := list(itertools.islice(orders, 3)):
            for order in reversed(some):
                self.solves += 1
                yield pickle.loads(pickle.dumps(order)).carry_out(solver)

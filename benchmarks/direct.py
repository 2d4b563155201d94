"""The direct solve: beside CasADi and IPOPT, and as the steps grow."""

import tracemalloc
from functools import partial

import shortcut_train as st
from benchmarks import ipopt
from benchmarks.measure import Row, duration, timed, timed_in_turn
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.subproblem import Solution, measure


def _one_start(problem: st.Problem) -> Solution:
    program = system_of(problem).program()
    return DirectSolver(program).solve(program.space.straight)


def _beside_ipopt(steps: int, target: int) -> Row:
    problem, solver = st.load_problem("coherent", steps=steps), ipopt.build(steps)
    mine, theirs = _one_start(problem), measure(system_of(problem).program(), ipopt.solve(solver, steps))
    # From 200 steps on there are several minima within 0.3 % of one another, and the two may end in different ones.
    if mine.cost - theirs.cost > (1e-8 if steps == 20 else 1e-3) or max(mine.distance, theirs.distance) > 1e-8:
        raise SystemExit(f"IPOPT did better, or one did not arrive, at {steps} steps: {mine.cost} and {theirs.cost}.")
    ours, whole, alone = timed_in_turn(
        [
            partial(_one_start, problem),
            lambda: ipopt.solve(ipopt.build(steps), steps),
            lambda: ipopt.solve(solver, steps),
        ],
        repeats=max(3, 1000 // steps),
    )
    return Row(
        f"One start of the direct solve at {steps:,} steps, against CasADi and IPOPT",
        f"{duration(ours)}, Σ = {mine.cost:.5f}",
        f"{duration(whole)}, of which solving {duration(alone)}; Σ = {theirs.cost:.5f}",
        f"{whole / ours:.1f} × as fast",
        f"≥ {target}",
        whole >= target * ours,
    )


def _solves_alone(steps: int) -> Row:
    """Each side's model is built beforehand, as for many starts."""
    program, theirs = system_of(st.load_problem("coherent", steps=steps)).program(), ipopt.build(steps)
    solves = [
        partial(DirectSolver(program).solve, program.space.straight),
        partial(ipopt.solve, theirs, steps),
    ]
    ours, alone = timed_in_turn(solves, repeats=1000 // steps)
    what = f"One start at {steps} steps against IPOPT, with both models built already"
    return Row(what, duration(ours), duration(alone), f"{ours / alone:.2f} × as long")


def _growth(name: str, steps: int, shape: str = "constant") -> Row:
    costs = []
    for count in (10 * steps, steps):
        work = partial(_one_start, st.load_problem(name, steps=count, shape=shape))
        tracemalloc.start()
        work()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        costs.append((timed(work, 3), memory))
    time, memory = (many / few for many, few in zip(*costs, strict=True))
    return Row(
        f"One start on `{name}`, {10 * steps:,} {'ramps' if shape == 'linear' else 'steps'} against {steps:,}",
        *(f"{duration(seconds)}, {megabytes:.3g} MB" for seconds, megabytes in costs),
        f"{time:.1f}; memory {memory:.1f}",
        "≤ 12",
        max(time, memory) <= 12,
    )


def direct_solve() -> list[Row]:
    beside = [_beside_ipopt(steps, target) for steps, target in ((20, 3), (200, 1), (2000, 1))]
    return [
        *beside,
        _solves_alone(20),
        _growth("coherent", 200),
        _growth("classical", 1000),
        _growth("classical", 1000, "linear"),
    ]

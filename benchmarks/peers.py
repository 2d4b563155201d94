"""Learning and the N-level step, each beside another way of doing it, on one thread."""

import statistics
import sys
import time
from collections.abc import Iterable

import numpy as np
import qutip

import shortcut_train as st
from benchmarks import ppo, watched_trap
from benchmarks.measure import Row, duration, good_enough, timed
from benchmarks.published import PublishedMethod
from shortcut_train.options import Trial
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training

SEEDS = range(5)


def learning_time(seed: int, **options) -> float:
    """The whole of the budget, though the policy is good enough well before its end."""
    problem = st.load_problem("coherent")
    training = Training(problem, resolve_options(problem, refine=False, **options), Trial("bench", seed, {}))

    def learn() -> None:
        while not training.learned:
            training.learn()

    seconds, result = timed(learn), training.finish()
    if not options and not good_enough(result.objective, result.distance):
        raise SystemExit(f"Seed {seed} missed the accuracy that the benchmark times:\n{result}")
    return seconds


def learning() -> list[Row]:
    learning_time(0)
    ours = statistics.median(learning_time(seed) for seed in SEEDS)
    matrix = np.random.default_rng(0).random((2048, 2048), dtype=np.float32)
    rate = 2 * 2048**3 / timed(lambda: matrix @ matrix, 5)
    yardstick = 3.3e11 / rate
    method = PublishedMethod()
    published = timed(lambda: [method.episode() for _ in range(200)]) / 200 * 1e6
    batched = learning_time(0, recipe="paper", episodes=16_000) / 16_000 * 1e6
    return [
        Row(
            "Policy alone, against 3.3 × 10¹¹ float32 operations",
            duration(ours),
            f"{duration(yardstick)} at {rate / 1e9:.0f} GFLOP/s",
            f"{yardstick / ours:.1f} × faster",
            "≤ 1",
            ours <= yardstick,
        ),
        Row(
            "`paper` recipe, against the method as published (10⁶ episodes, both extrapolated)",
            duration(batched),
            duration(published),
            f"{published / batched:.0f} × faster",
        ),
    ]


def against_ppo(limit: float, seeds: int) -> list[Row]:
    learning_time(0)
    ours = statistics.median(learning_time(seed) for seed in SEEDS)
    attempts = (ppo.on_coherent(seed, limit) for seed in range(seeds))
    return [_beside_ppo("Policy alone to within 1 % and Δd ≤ 2e-3", ours, attempts, 30)]


def feedback_against_ppo(limit: float, seeds: int) -> list[Row]:
    _time_to_watch(0)
    ours = statistics.median(_time_to_watch(seed) for seed in SEEDS)
    attempts = (ppo.on_watched_trap(seed, limit) for seed in range(seeds))
    return [_beside_ppo("Feedback on the watched trap to within 2 %", ours, attempts, 10)]


def _time_to_watch(seed: int) -> float:
    """With the defaults, and timed as PPO is."""
    problem, spent = watched_trap.problem, 0.0
    training = Training(problem, resolve_options(problem, recipe="feedback"), Trial("bench", seed, {}))
    while not training.learned:
        began = time.process_time()
        training.learning.learner.update(training.learning.rollouts)
        spent += time.process_time() - began
        if watched_trap.excess(watched_trap.mean_work(training.learning.learner.policy.rule())) <= 0.02:
            return spent
    raise SystemExit(f"Seed {seed} never came within 2 % on the watched trap.")


def _beside_ppo(what: str, ours: float, attempts: Iterable[ppo.Attempt], target: int) -> Row:
    done = []
    for attempt in attempts:
        print(f"PPO: {attempt}", file=sys.stderr, flush=True)
        done.append(attempt)
    middle = sorted(done, key=lambda attempt: attempt.seconds)[(len(done) - 1) // 2]
    return Row(
        f"{what}, against PPO (median of 5 and of {len(done)} seeds)",
        duration(ours),
        duration(middle.seconds) + ("" if middle.arrived else f", not there yet ({middle.excess:+.1%})"),
        f"{'' if middle.arrived else '> '}{middle.seconds / ours:.0f} × faster",
        f"≥ {target}",
        middle.seconds >= target * ours,
    )


def eight_levels() -> list[Row]:
    rng = np.random.default_rng(0)
    fixed, operator, coupling = (qutip.rand_herm(8, density=1, seed=rng) for _ in range(3))
    control = st.Control(operator=operator, initial=0, final=1, bounds=(-3, 3))
    problem = st.Problem(
        kind="lindblad",
        beta=1,
        duration=1,
        hamiltonian=fixed,
        controls={"u": control},
        baths=[st.Bath(coupling=coupling)],
    )
    parts = system_of(problem).discretisation
    values = rng.normal(size=(256, 20, 1))
    start = qutip.Qobj(parts.dynamics.decode(parts.start))
    ours = timed(lambda: parts.estimate(values), 5) / (256 * 20)

    def step(value: float) -> qutip.Qobj:
        """By the Bloch–Redfield solver, which is QuTiP's own quickest way to this generator."""
        bath = [(coupling, lambda w: 1 / (1 + np.exp(-w)))]
        options = {"atol": 1e-10, "rtol": 1e-8}
        return qutip.brmesolve(
            fixed + value * operator, start, [0, 0.05], bath, sec_cutoff=1e-7, options=options
        ).final_state

    mine = parts.dynamics.decode(parts.boundary.path(values[0, :1])[1, :64])
    if np.abs(step(values[0, 0, 0]).full() - mine).max() > 1e-7:
        raise SystemExit("QuTiP's step and the batched step differ.")
    theirs = timed(lambda: [step(value) for value in values[0, :, 0]], 5) / 20
    what = "An 8-level step in a batch, against QuTiP building and solving it"
    return [Row(what, duration(ours), duration(theirs), f"{theirs / ours:.0f} × faster", "≥ 100", theirs >= 100 * ours)]

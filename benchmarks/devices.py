"""Devices: one start of the direct solve beside GRAPE, and an ensemble's cost as its members grow."""

import logging
import warnings
from dataclasses import dataclass, field

import numpy as np
import qutip

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed_in_turn
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.direct import DirectSolver

_STARTS = 5
_CLOSE = 1.001  # GRAPE may stop at this many times our infidelity...
_NEGLIGIBLE = 1e-9  # ...plus this


@dataclass(frozen=True)
class Transfer:
    """From the ket `start` to the ket `goal`."""

    what: str
    drift: qutip.Qobj
    drives: list[qutip.Qobj]
    start: qutip.Qobj
    goal: qutip.Qobj
    time: float
    steps: int
    bound: float
    collapse: list[qutip.Qobj] = field(default_factory=list)

    def problem(self) -> st.Problem:
        limits = {"initial": 0, "final": 0, "bounds": (-self.bound, self.bound)}
        return st.Problem(
            kind="lindblad",
            duration=self.time,
            steps=self.steps,
            hamiltonian=self.drift,
            controls={f"u{index}": st.Control(operator=drive, **limits) for index, drive in enumerate(self.drives)},
            collapse=self.collapse,
            initial_state=self.start,
            target="free",
            quantities={"fidelity": st.Quantity(final=self.goal.proj())},
            minimize="1 - fidelity",
        )

    def guess(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1, 1, (self.steps, len(self.drives))) * self.bound / 4


def _transfers() -> list[Transfer]:
    x, y, z, a = qutip.sigmax() / 2, qutip.sigmay() / 2, qutip.sigmaz() / 2, qutip.destroy(3)

    def spin(operator: qutip.Qobj, site: int) -> qutip.Qobj:
        return qutip.expand_operator(operator, [2] * 4, site)

    chain = sum(spin(one, site) * spin(one, site + 1) for one in (x, y, z) for site in range(3))
    up, down = qutip.basis([2] * 4, [0] * 4), qutip.basis([2] * 4, [1] * 4)
    quadratures, losses = [(a + a.dag()) / 2, 1j * (a.dag() - a) / 2], [0.05 * a, 0.05 * a.dag() * a]
    ends = [spin(x, 0), spin(y, 0)]
    return [
        Transfer("a qubit", z, [x], qutip.basis(2, 0), qutip.basis(2, 1), 4, 20, 3),
        Transfer(
            "a decaying transmon",
            -(a.dag() ** 2) * a**2,
            quadratures,
            qutip.basis(3, 0),
            qutip.basis(3, 1),
            6,
            20,
            2,
            losses,
        ),
        Transfer("a chain of four spins", 4 * chain, ends, up, (up + down).unit(), 20, 40, 6),
    ]


def _ours(problem: st.Problem, guess: np.ndarray) -> np.ndarray:
    return DirectSolver(system_of(problem).program()).solve(guess).protocol


def _grape(task: Transfer, guess: np.ndarray, infidelity: float) -> np.ndarray:
    """It is set up anew, as our solver is, and runs until it is as good or can get no better."""
    from qutip_qtrl import fidcomp, pulseoptim

    class Infidelity(fidcomp.FidCompTraceDiff):
        """1 − Tr[σρ]. The library's own measure for an open system is a distance, which has another optimum."""

        def get_fid_err(self) -> float:
            self.parent.compute_evolution()
            return 1 - np.vdot(self.parent._target, self.parent._fwd_evo[-1]).real

        def compute_fid_err_grad(self) -> np.ndarray:
            dynamics = self.parent
            dynamics.compute_evolution()
            costate, gradient = dynamics._target, np.empty(guess.shape)
            for step in reversed(range(len(guess))):
                for control in range(guess.shape[1]):
                    change = dynamics._get_prop_grad(step, control) @ dynamics._fwd_evo[step]
                    gradient[step, control] = -np.vdot(costate, change).real
                costate = dynamics._prop[step].conj().T @ costate
            return gradient

    if task.collapse:
        states = (qutip.operator_to_vector(one.proj()) for one in (task.start, task.goal))
        system = qutip.liouvillian(task.drift, task.collapse), [qutip.liouvillian(one) for one in task.drives], *states
        kind, target = {"dyn_type": "GEN_MAT"}, infidelity
    else:  # its error is 1 − |⟨goal|ψ⟩|
        system = task.drift, task.drives, task.start, task.goal
        kind, target = {"dyn_type": "UNIT", "fid_params": {"phase_option": "PSU"}}, 1 - np.sqrt(1 - infidelity)
    limits = {"amp_lbound": -task.bound, "amp_ubound": task.bound, "max_iter": 20_000, "max_wall_time": 600}
    stops = {"fid_err_targ": target, "min_grad": 1e-14, "method_params": {"accuracy_factor": 10}}
    optimiser = pulseoptim.create_pulse_optimizer(
        *system, task.steps, task.time, log_level=logging.ERROR, **kind, **limits, **stops
    )
    if task.collapse:
        optimiser.dynamics.fid_computer = Infidelity(optimiser.dynamics)
    optimiser.dynamics.initialize_controls(guess.copy())
    return optimiser.run_optimization().final_amps


def _beside_grape(task: Transfer) -> Row:
    problem, times, infidelities = task.problem(), [], []

    def infidelity(values: np.ndarray) -> float:
        return max(0.0, st.evaluate(problem, st.Protocol.on_equal_steps(problem, values)).objective)

    for guess in map(task.guess, range(_STARTS)):
        enough = _CLOSE * (ours := infidelity(_ours(problem, guess))) + _NEGLIGIBLE
        infidelities.append((ours, infidelity(_grape(task, guess, enough))))
        times.append(
            timed_in_turn([lambda g=guess: _ours(problem, g), lambda g=guess, e=enough: _grape(task, g, e)], 3)
        )
    (ours, grape), (mine, theirs) = np.median(times, axis=0), np.median(infidelities, axis=0)
    return Row(
        f"One start for {task.what}, against GRAPE from qutip-qtrl (medians of {_STARTS} shared starts)",
        f"{duration(ours)}, to {mine:.3g}",
        f"{duration(grape)}, to {theirs:.3g}",
        f"{grape / ours:.1f} × as fast",
        "≥ 3",
        grape >= 3 * ours,
    )


def beside_grape() -> list[Row]:
    with warnings.catch_warnings(action="ignore"):  # qutip-qtrl uses options that SciPy deprecates
        return [_beside_grape(task) for task in _transfers()]


def members() -> list[Row]:
    keys = st.load_problem(PROBLEMS / "uncertain_dot.toml").to_data()
    many, few = (st.Problem(**keys | {"uncertain": {"tunnel": np.geomspace(0.5, 2, count)}}) for count in (50, 5))
    st.train(few)  # which loads the libraries
    large, small = timed_in_turn([lambda: st.train(many), lambda: st.train(few)], 3)
    what = "A trial of uncertain_dot with 50 members, against 5"
    return [Row(what, duration(large), duration(small), f"{large / small:.1f}", "≤ 12", large <= 12 * small)]

"""Systems and protocols that several test files use."""

import numpy as np
import qutip

import shortcut_train as st


def control(operator, initial=1.0, final=1.5, bounds=(-10, 10), **more):
    return {"operator": operator, "initial": initial, "final": final, "bounds": bounds, **more}


def problem(kind="lindblad", *, controls, baths, beta=1.0, duration=1.0, **more):
    return st.Problem(kind=kind, beta=beta, duration=duration, controls=controls, baths=baths, **more)


def hermitian(rng, levels, real=False):
    matrix = rng.normal(size=(levels, levels)) + (0 if real else 1j) * rng.normal(size=(levels, levels))
    return (matrix + matrix.conj().T) / 2


def random_bath(rng, one_temperature, **contact):
    bath = {"rate": rng.uniform(0.2, 2), **contact}
    if rng.random() < 0.5:
        bath |= {"spectrum": "ohmic", "cutoff": rng.choice([None, 5.0])}
    return bath if one_temperature else bath | {"beta": rng.uniform(0.3, 2)}


def random_system(seed, family):
    rng = np.random.default_rng(seed)
    levels, one_temperature, real = int(rng.integers(2, 6)), rng.random() < 0.5, rng.random() < 0.5
    fixed = None
    if family == "markov":
        chain = [[state, state + 1] for state in range(levels - 1)]
        contacts = [{"links": chain}, {"links": [[0, levels - 1]]}]
        operators = [rng.normal(size=levels) for _ in range(2)]
    elif family == "identical qubits":
        contacts = [{"coupling": "XI + 0.5 IX + 0.3 ZI"}, {"coupling": "IY - 0.4 XX"}]
        operators = ["0.5 ZI + 0.5 IZ", "0.5 XI + 0.5 IX"]
    elif family == "oscillator":
        a = qutip.destroy(levels + 1)
        contacts = [{"coupling": a + a.dag()}, {"coupling": hermitian(rng, levels + 1, real)}]
        operators = [a.dag() * a]
    else:
        contacts = [{"coupling": hermitian(rng, levels, real)} for _ in range(2)]
        operators, fixed = [hermitian(rng, levels, real) for _ in range(2)], hermitian(rng, levels, real)
    return problem(
        "markov" if family == "markov" else "lindblad",
        beta=rng.uniform(0.3, 2),
        duration=rng.choice([0.5, 2.0, 30.0]),
        steps=3,
        minimize=rng.choice(["entropy_production", "work"]).item(),
        hamiltonian=fixed,
        controls={f"u{index}": control(op, *rng.uniform(0.5, 2, 2)) for index, op in enumerate(operators)},
        baths=[random_bath(rng, one_temperature, **contact) for contact in contacts],
    )


def random_protocol(problem, seed, size=2.0):
    values = np.random.default_rng(seed).normal(scale=size, size=(rows_of(problem), len(problem.controls)))
    return st.Protocol.on_equal_steps(problem, values)


def oscillator(levels=6, steps=8, **more):
    """One control hardly changes the shape of its populations, so most directions are weak."""
    a = qutip.destroy(levels)
    bath = {"coupling": a + a.dag(), "spectrum": "ohmic", "rate": 0.5}
    controls = {"w": control(qutip.num(levels), bounds=(0.2, 5))}
    return problem(controls=controls, baths=[bath], duration=4.0, steps=steps, **more)


class Drift:
    """A simulator: x drifts at the speed u, with noise, at the cost u² dt. Its mean must end at 2."""

    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, state, controls, t, dt, rng):
        return state + controls[:, 0] * dt + 0.3 * np.sqrt(dt) * rng.standard_normal(len(state)), controls[
            :, 0
        ] ** 2 * dt

    def finish(self, state, controls, rng):
        return np.zeros(len(state)), state - 2


def simulated(simulator, steps=5, **more):
    controls = {"u": st.Control(initial=0, final=0, bounds=(-10, 10))}
    return st.SimulatorProblem(simulator=simulator, duration=1, steps=steps, controls=controls, **more)


def rows_of(problem):
    """How many values each control has: one for each step, or for each knot of the ramps."""
    return problem.steps + (problem.ramped and not problem.cyclic)

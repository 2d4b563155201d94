"""Small networks for the tests, and ways to choose the method that solves them."""

import contextlib
from unittest import mock

import numpy as np

import shortcut_train as st
from shortcut_train.physics.systems.markov.network import system
from shortcut_train.physics.systems.markov.network.lumping import Lumps


def sparse(is_sparse=True):
    return mock.patch.object(system, "MOST_DENSE", 0) if is_sparse else contextlib.nullcontext()


def unmerged():
    """A problem must be made within this."""
    return mock.patch.object(Lumps, "of", Lumps.of_single_states)


def field(initial=-0.5, final=0.5, reach=3):
    return {"initial": initial, "final": final, "bounds": [-reach, reach]}


def spins(count=4, **keys):
    return {
        "kind": "markov",
        "beta": 1,
        "duration": 2,
        "steps": 4,
        "target": "free",
        "minimize": "work",
        "parameters": {"N": count},
        "variables": {"s": {"values": [1, -1], "count": "N"}},
        "hamiltonian": "-h * sum(s[i] for i in range(N)) - 0.4 * sum(s[i] * s[i + 1] for i in range(N))",
        "controls": {"h": field()},
        "baths": [{"change": {"s": 1}}],
    } | keys


def molecules(most=12, **keys):
    """They come and go one by one."""
    return {
        "kind": "markov",
        "beta": 1,
        "duration": 2,
        "steps": 4,
        "variables": {"n": {"range": [0, most]}},
        "state_entropy": "-lgamma(n + 1)",
        "hamiltonian": "-h * n",
        "controls": {"h": field()},
        "baths": [{"change": {"n": 1}, "spectrum": "arrhenius"}],
    } | keys


def wavy(problem):
    """A protocol with no symmetry, in the problem's own shape."""
    times = np.linspace(0, problem.duration, problem.steps + 1)
    shares = times[:, None] / problem.duration
    knots = 0.2 + 0.7 * np.sin(2 * np.pi * shares + np.arange(len(problem.controls)) + 0.5)
    return st.Protocol(tuple(problem.controls), times, knots[:-1], knots[1:] if problem.shape == "linear" else None)


def scored(keys):
    """The wavy protocol's evaluation, which its replay has confirmed."""
    problem = st.Problem(**keys)
    found = st.evaluate(problem, wavy(problem))
    assert found.replay_error < 1e-7
    return found

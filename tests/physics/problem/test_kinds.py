"""A problem holds the keys of its kind, and its model is built from them."""

import copy
import pickle

import pytest
from pydantic import model_validator

import shortcut_train as st
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.systems.catalogue import KINDS, model_of, system_of

CONTROLS = {"k": {"initial": 1, "final": 2, "bounds": [0.5, 4]}}
LEVEL = {"k": CONTROLS["k"] | {"operator": [0, 1]}}
KEYS = {
    "lindblad": {"controls": LEVEL, "baths": [{"coupling": "X"}]},
    "markov": {"controls": LEVEL, "baths": [{"links": [[0, 1]]}]},
    "particle": {"controls": CONTROLS, "potential": "k * x**2 / 2", "domain": [-6, 6]},
    "langevin": {"controls": CONTROLS, "potential": "k * x**2 / 2", "coordinates": {"x": {}}},
    "oscillator": {"controls": CONTROLS, "frequency": "k", "baths": [{}]},
}


def keys_of(kind):
    return {"kind": kind, "beta": 1, "duration": 1, **KEYS[kind]}


@pytest.fixture(params=KINDS)
def problem(request):
    return st.Problem(**keys_of(request.param))


def test_a_problem_of_any_kind_has_the_one_class(problem):
    assert type(problem) is st.Problem


def test_the_keys_of_a_kind_are_listed_shown_and_dumped_with_the_shared_ones(problem):
    for key in KINDS[problem.kind].keys.model_fields:
        assert key in dict(problem) and f"{key}=" in repr(problem) and key in problem.model_dump(warnings=False)
        assert key not in problem.model_dump(exclude={key}, warnings=False)
    assert st.Problem(**dict(problem)) == st.Problem.model_validate(dict(problem)) == problem


def test_all_systems_of_a_problem_share_one_model(problem):
    assert system_of(problem).model is model_of(problem) and model_of(problem).problem is problem


def test_a_copy_or_a_pickle_builds_its_own_model(problem):
    pickled = pickle.dumps(problem)
    assert type(model_of(problem)).__name__.encode() not in pickled
    for other in (pickle.loads(pickled), copy.copy(problem), copy.deepcopy(problem), problem.model_copy()):
        assert other == problem and model_of(other).problem is other


def test_a_key_of_the_kind_can_be_replaced_in_a_copy():
    problem = st.Problem(**keys_of("particle"))
    wider = problem.model_copy(update={"domain": (-8.0, 8.0)})
    assert (wider.domain, model_of(wider).right, wider.to_data()["domain"]) == ((-8, 8), 8, [-8, 8])
    assert problem.domain == (-6, 6)


def test_a_subclass_can_declare_and_validate_the_keys_of_its_kind():
    class Trap(st.Problem):
        potential: str = "k * x**4"

        @model_validator(mode="after")
        def _symmetric(self):
            if sum(self.domain):
                raise ValueError("The domain is not symmetric.")
            return self

    keys = {key: value for key, value in keys_of("particle").items() if key != "potential"}
    assert model_of(Trap(**keys)).energy.given == "k * x**4"
    with pytest.raises(st.InputError, match="not symmetric"):
        Trap(**keys | {"domain": [-5, 6]})


def test_the_models_share_about_a_dozen_public_members():
    assert len([name for name in dir(Model) if not name.startswith("_")]) <= 12


class Still:
    def __init__(self, rate):
        self.rate = rate

    def reset(self, controls, rng):
        return None

    def step(self, state, controls, t, dt, rng):
        return None, self.rate * controls[:, 0]

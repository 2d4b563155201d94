import pickle

import numpy as np

from shortcut_train.distributed.actors import RolloutActor
from shortcut_train.distributed.parcel import pack_problem
from shortcut_train.options import Trial
from shortcut_train.policy.rollouts import Request
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training
from tests.systems import Drift, simulated


def test_actors_beyond_the_number_of_calls_wait_and_change_nothing():
    problem = simulated(Drift())
    options = resolve_options(problem, episodes=2048, batch=512, actors=7)
    training, actor = Training(problem, options, Trial("0", 0, {})), RolloutActor(pack_problem(problem), options)
    request = Request(0, 0, 512, 0.0, training.learning.learner.policy.snapshot())
    shares = [pickle.loads(actor.collect(pickle.dumps(({}, request, part)))) for part in range(7)]
    assert shares[4:] == [None] * 3
    assert np.array_equal(
        np.vstack([share.costs for share in shares[:4]]), training.learning.rollouts.collect(request).costs
    )

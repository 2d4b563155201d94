"""A trial as Tune runs it. The actor, with its rollout actors, is used again for trial after trial."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import ray
from ray import tune

from shortcut_train.distributed.actors import ActorRollouts, start_actors
from shortcut_train.distributed.parcel import unpack_problem
from shortcut_train.distributed.private_ray import restore_home
from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options, Trial
from shortcut_train.physics.any_problem import AnyProblem
from shortcut_train.results.trial_files import pack_result

if TYPE_CHECKING:
    from shortcut_train.trial import Training

_REPORTS_PER_SECOND = 10  # from all trials together; each waits until the one driver has taken its report


@dataclass(frozen=True)
class Job:
    """All that any node needs to run any trial, as nodes share no files."""

    parcel: bytes
    options: Options
    trials: dict[str, Trial]
    checkpoints: dict[str, bytes]


class Learner(tune.Trainable):
    """A step returns a `snapshot` while learning, then the trial's `files`; or else a `fault`."""

    def setup(self, config: dict[str, Any], job: Job | None = None) -> None:
        assert job is not None
        restore_home()
        self._job = job
        # Started first, so that they load while this process loads torch.
        self._actors = start_actors(job.parcel, job.options) if job.options.episodes else []
        self._problem: AnyProblem | None = None
        self._training: Training | None = None
        from shortcut_train.trial import one_thread  # torch, which the driver never needs

        self._lifetime = contextlib.ExitStack()
        self._lifetime.enter_context(one_thread())

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._training = None
        return True

    def step(self) -> dict[str, Any]:
        from shortcut_train.trial import Training

        job, trial = self._job, self._job.trials[self.config["trial"]]
        try:
            if self._training is None:
                self._problem = self._problem or unpack_problem(job.parcel)
                self._training = Training(self._problem, job.options, trial, job.checkpoints.get(trial.name))
            actors = ActorRollouts(self._actors, trial.parameters)
            if not self._training.learned:
                at_once = min(len(job.trials), ray.cluster_resources().get("CPU", 1) / job.options.actors)
                return {"snapshot": self._training.learn(actors, max(1.0, at_once / _REPORTS_PER_SECOND))}
            return {"files": list(pack_result(self._training.finish(actors.sample)).items()), "done": True}
        except (InputError, RunError) as error:
            return {"fault": str(error), "done": True}

    def cleanup(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        self._lifetime.close()

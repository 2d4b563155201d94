"""A trial as Tune runs it. The actor, with its rollout actors, is used again for trial after trial."""

import contextlib
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import ray
from ray import tune

from shortcut_train.distributed.worker import end_users_code, prepare_worker
from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options, Trial
from shortcut_train.process import collect_as_usual, collect_seldom, without_extras

if TYPE_CHECKING:
    from shortcut_train.physics.systems.catalogue import AnyProblem
    from shortcut_train.trial.training import Training

_REPORTS_PER_SECOND = 10  # from all trials together; each waits until the one driver has taken its report


@dataclass(frozen=True)
class Job:
    """All that any node needs to run any trial, as nodes share no files."""

    parcel: bytes
    options: Options
    trials: dict[str, Trial]
    checkpoints: dict[str, bytes]


class TrialActor(tune.Trainable):
    """Runs one trial in steps, each of which returns a dictionary with one kind of result.

    First come any `warnings`, then a `snapshot` for each step of learning, and last the trial's `files`. If advice
    is to be sought, those come a step earlier too, as `unadvised`. A step that fails returns a `fault`.

    The large libraries load in the first step. Until `setup` has returned, Tune gives the trial to any actor that
    comes free, so a slow set-up would let one warm node take a whole short sweep from the others.
    """

    def setup(self, config: dict[str, Any], job: Job | None = None) -> None:
        assert job is not None
        collect_seldom()
        self._job = job
        self._actors: list[Any] | None = None
        self._problem: AnyProblem | None = None
        self._training: Training | None = None
        self._lifetime = contextlib.ExitStack()
        prepare_worker(self._close)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._training = None
        return True

    def _start(self) -> list[Any]:
        from shortcut_train.distributed.actors import start_actors

        # The actors first, so that they load while this process loads torch.
        options = self._job.options
        has_work = (options.episodes and options.actors) or options.shares_solves
        actors = start_actors(self._job.parcel, options) if has_work else []
        from shortcut_train.trial.threads import one_thread

        self._lifetime.enter_context(one_thread(learning=options.episodes > 0))
        return actors

    def step(self) -> dict[str, Any]:
        if self._actors is None:
            self._actors = self._start()
        from shortcut_train.distributed.activity import post_snapshot
        from shortcut_train.distributed.actors import ActorRollouts, ActorSolves
        from shortcut_train.distributed.parcel import unpack_problem
        from shortcut_train.results.trial_files import pack_result
        from shortcut_train.trial.training import Training

        job = self._job
        trial = self._job.trials[self.config["trial"]]
        try:
            if self._training is None:
                self._problem = self._problem or unpack_problem(job.parcel)
                self._training = Training(self._problem, job.options, trial, job.checkpoints.get(trial.name))
            actors = ActorRollouts(self._actors, trial.parameters) if self._actors else None
            sample = actors.sample if actors else None
            if warnings := self._training.probe(sample):
                return {"warnings": warnings}
            slots = ray.cluster_resources().get("CPU", 1) / job.options.cpus
            running_trials = min(len(job.trials), slots)
            seconds = max(1.0, running_trials / _REPORTS_PER_SECOND)
            if not self._training.learned:
                self._training.learn(actors, seconds)
                return {"snapshot": self._training.snapshot()}
            tell = partial(post_snapshot, trial.name)
            with contextlib.nullcontext() if self._training.problem.is_code else without_extras():
                if self._training.seeks_advice:
                    return {"files": list(pack_result(self._training.advised(tell, seconds)).items()), "done": True}
                workers = ActorSolves(self._actors, trial.parameters) if job.options.shares_solves else None
                result = self._training.finish(sample, workers, tell, seconds)
            collect_as_usual()  # every library has been loaded
            if self._training.seeks_advice:
                return {"unadvised": list(pack_result(result).items())}
            return {"files": list(pack_result(result).items()), "done": True}
        except (InputError, RunError) as error:
            return {"fault": str(error), "done": True}

    def cleanup(self) -> None:
        if self._actors:
            from shortcut_train.distributed.actors import stop_actors

            stop_actors(self._actors)
        self._lifetime.close()
        self._close()

    def _close(self) -> None:
        ran_users_code = self._problem is not None and self._problem.is_code
        self._problem = self._training = None
        if ran_users_code:
            end_users_code()

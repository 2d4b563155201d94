"""The environment variables of the driver and of Ray's workers."""

import os

from shortcut_train.distributed.slurm.allocation import job_id

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_RAY = {
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Otherwise gRPC sizes each worker's threads by all the node's cores, and a large job can pass `ulimit -u`.
    # On a node of 128 cores, this leaves an idle worker 21 threads of 33.
    "RAY_worker_num_grpc_internal_threads": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",  # the run folder is the record, not Tune's state
}


def thread_settings() -> dict[str, str]:
    """The environment variables that give each process one thread.

    Job scripts set these to the job's N CPUs, on which N actors would then run N² threads.
    """
    settings = dict.fromkeys(_THREADS, "1")
    # For Numba the variable is also a ceiling on `set_num_threads`, so it is left alone on a user's own machine.
    if job_id() or "NUMBA_NUM_THREADS" in os.environ:
        settings["NUMBA_NUM_THREADS"] = "1"
    return settings


def ray_settings() -> dict[str, str]:
    return thread_settings() | _RAY

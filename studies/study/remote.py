"""The task that a Dask worker runs.

The scheduler opens every task that it is sent. So this module imports next to nothing, and the job
travels as bytes: otherwise the scheduler would stall while it loaded the whole twin.
"""

import pickle
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from studies.study.job import Outcome


def run_packed(job: bytes) -> "dict[str, Outcome]":
    """Run a job that this study's own client packed, on the one core that Dask gives a task."""
    import numba

    from studies.study.job import run_job

    numba.set_num_threads(1)
    return run_job(pickle.loads(job))

"""What runs inside a Dask worker: a pool for each run that uses it."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.process_pool import ProcessPool, Task

# Seconds after which an unused pool is cleared away, as its run may have been killed.
# A run that does come back just sends its bundle again.
_IDLE = 900.0


@dataclass
class _Lease:
    pool: ProcessPool
    users: int = 0
    timer: threading.Timer | None = None


_leases: dict[str, _Lease] = {}
_lock = threading.Lock()


def serve(
    run: str, environment: Mapping[str, str], task: Task, bundle: JobBundle | None
) -> list[bytes] | str:
    """The task's replies, or this worker's address if it has to be sent the bundle first."""
    with _lock:
        if run not in _leases and bundle is not None:
            _leases[run] = _Lease(ProcessPool(environment))
        lease = _leases.get(run)
        if lease is None or (bundle is None and task.job not in lease.pool):
            from distributed import get_worker

            return str(get_worker().address)
        lease.users += 1
        if lease.timer is not None:
            lease.timer.cancel()
    try:
        if bundle is not None:
            lease.pool.receive(bundle)
        return lease.pool.serve(task)
    finally:
        with _lock:
            lease.users -= 1
            if not lease.users and _leases.get(run) is lease:
                lease.timer = threading.Timer(_IDLE, release, (run,), {"if_idle": True})
                lease.timer.daemon = True
                lease.timer.start()


def forget(run: str, job: str) -> None:
    """Drop one of a run's jobs."""
    if (lease := _leases.get(run)) is not None:
        lease.pool.forget(job)


def release(run: str, *, if_idle: bool = False) -> None:
    """Close a run's pool, which ends any simulation that is still going."""
    with _lock:
        lease = _leases.get(run)
        if lease is None or (if_idle and lease.users):
            return
        del _leases[run]
    if lease.timer is not None:
        lease.timer.cancel()
    lease.pool.close()

"""What runs inside a Dask worker: a station for each run that uses it."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass

from gpverify.simulation.parallel.job_bundle import JobBundle
from gpverify.simulation.parallel.process_pool import Order, ProcessPool

# Seconds after which an unused station is cleared away, as its run may have been killed.
# A run that does come back just sends its parcel again.
_IDLE = 900.0


@dataclass
class _Lease:
    station: ProcessPool
    users: int = 0
    timer: threading.Timer | None = None


_leases: dict[str, _Lease] = {}
_lock = threading.Lock()


def serve(
    run: str, environment: Mapping[str, str], order: Order, parcel: JobBundle | None
) -> list[bytes] | str:
    """The order's replies, or this worker's address if it has to be sent the parcel first."""
    with _lock:
        if run not in _leases and parcel is not None:
            _leases[run] = _Lease(ProcessPool(environment))
        lease = _leases.get(run)
        if lease is None or (parcel is None and order.job not in lease.station):
            from distributed import get_worker

            return str(get_worker().address)
        lease.users += 1
        if lease.timer is not None:
            lease.timer.cancel()
    try:
        if parcel is not None:
            lease.station.receive(parcel)
        return lease.station.serve(order)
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
        lease.station.forget(job)


def release(run: str, *, if_idle: bool = False) -> None:
    """Close a run's station, which ends any simulation that is still going."""
    with _lock:
        lease = _leases.get(run)
        if lease is None or (if_idle and lease.users):
            return
        del _leases[run]
    if lease.timer is not None:
        lease.timer.cancel()
    lease.station.close()

"""Starts or joins a Dask cluster, and leaves the host program's settings as they were."""

import logging
import random
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gpverify.errors import InputError, SimulatorError
from gpverify.execution import Execution

_LOOPBACK = "127.0.0.1"
_LOGGERS = ("distributed", "tornado", "bokeh")


@contextmanager
def connect(execution: Execution) -> Iterator[Any]:
    """A client of the cluster that `execution` asks for. It does not become Dask's default."""
    with ExitStack() as stack:
        stack.enter_context(_loggers_restored())
        stack.callback(random.setstate, random.getstate())  # Dask draws from the global generator
        host_uses_dask = "distributed" in sys.modules
        try:
            import distributed
        except ImportError:
            raise InputError(
                'workers and cluster need Dask: pip install "gpverify[dask]"'
            ) from None
        if not host_uses_dask:  # what goes wrong is raised, and needs no logged traceback too
            for name in ("distributed", "distributed.client"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
        address = execution.cluster
        if address is None:
            address = stack.enter_context(_local_cluster(int(execution.workers or 1)))
        try:
            # Given no address, Dask would start a cluster of its own.
            if not address.strip():
                raise ValueError("it is blank")
            distributed.comm.addressing.get_address_host_port(address.strip())
            client = distributed.Client(address.strip(), set_as_default=False)  # type: ignore[no-untyped-call]
        except (ValueError, TypeError) as error:
            raise InputError(
                f'the cluster "{address}" cannot be joined ({error}): '
                "give its scheduler's address, such as tcp://10.0.0.5:8786"
            ) from None
        except OSError as error:
            raise SimulatorError(
                f'no Dask scheduler answers at "{address}" ({error}): '
                "check the address, and that the scheduler is running"
            ) from None
        stack.callback(client.close)
        yield client


@contextmanager
def _local_cluster(workers: int) -> Iterator[str]:
    """The address of a scheduler on loopback.

    Its workers are threads here, since each runs the model in a process of its own anyway.
    """
    import dask.config
    from distributed import LocalCluster

    with tempfile.TemporaryDirectory(prefix="gpverify-", ignore_cleanup_errors=True) as scratch:
        settings: dict[str, Any] = {
            "temporary-directory": scratch,
            # Dask always opens HTTP ports; these leave them nothing to serve.
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
            "distributed.scheduler.worker-ttl": None,  # a suspended laptop has lost no worker
            "distributed.worker.profile.enabled": False,
            "distributed.admin.system-monitor.gil.enabled": False,
        }
        with dask.config.set(settings):
            cluster = LocalCluster(  # type: ignore[no-untyped-call]
                n_workers=workers,
                threads_per_worker=1,
                processes=False,
                protocol="tcp://",
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        with cluster:
            yield cluster.scheduler_address


@contextmanager
def _loggers_restored() -> Iterator[None]:
    """Importing `distributed` configures loggers, and each of its servers adds a handler."""

    def loggers() -> list[logging.Logger]:
        names = list(logging.root.manager.loggerDict)
        return [logging.getLogger(name) for name in names if name.split(".")[0] in _LOGGERS]

    before = {log: (log.level, log.propagate, list(log.handlers)) for log in loggers()}
    try:
        yield
    finally:
        for log in loggers():
            level, log.propagate, log.handlers = before.get(log, (logging.NOTSET, True, []))
            log.setLevel(level)

import os
import subprocess
import sys

import pytest

from tests.simulation.blackbox.running import wait_for


class Site:
    """A scheduler and `dask worker` processes on loopback, in a folder of their own."""

    def __init__(self, folder, scheduler):
        self.folder, self.scheduler, self.workers = folder, scheduler, []
        self.address = scheduler.address

    def staff(self, count):
        """Start workers until `count` are connected."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = "--no-nanny --nthreads 1 --no-dashboard --host 127.0.0.1 --local-directory ."
        command = [sys.executable, "-m", "distributed.cli.dask_worker", self.address]
        command += [*options.split(), "--dashboard-address", "127.0.0.1:0"]
        while len(self.workers) < count:
            self.workers.append(
                subprocess.Popen(
                    command,
                    cwd=self.folder,
                    env={**os.environ, "TMPDIR": str(self.folder)},
                    stderr=subprocess.DEVNULL,
                )
            )
        wait_for(lambda: len(self.scheduler.workers) == count)
        return self


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A `Site` whose scheduler gives up on a task as soon as one worker dies with it."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
        silence_logs=50,
    ) as cluster:
        site = Site(tmp_path_factory.mktemp("site"), cluster.scheduler)
        yield site
        for worker in site.workers:
            worker.kill()
            worker.wait()

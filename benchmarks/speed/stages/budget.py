"""The memory of a large budget, and what extending the Cholesky factor saves."""

import tempfile
from functools import partial

from benchmarks.speed.timing import Device, Row, median_seconds, once
from gpverify import Execution, verify
from gpverify.surrogate.model import Surrogate


def measure(device: Device, quick: bool) -> list[Row]:
    """`mrac` by the default method, which holds a factor for each group of clauses."""
    budget, batch = (150, 50) if quick else (3000, 250)
    sizes = {"budget": budget, "initial": batch, "batch": batch}
    results = []
    with tempfile.TemporaryDirectory() as out:
        run = partial(verify, "mrac", device=device, execution=Execution(fused=True), out=out)
        seconds, peak = once(lambda: results.append(run(**sizes)), device)
    final = results.pop().surrogate
    note = f"in batches of {batch}, ending with {len(final.gps)} GPs, with folder and report, once"
    whole = Row(f"`mrac`, budget {budget:,}", "", seconds, None, note, peak, scaling=True)

    build = partial(Surrogate, final.grid, final.samples, final.components[:1])
    known = Surrogate(final.grid, final.samples[: budget - 5], final.components[:1])
    extended = median_seconds(partial(build, known), device, 3, warm_up=False)
    rebuilt = median_seconds(build, device, 1, warm_up=False)
    stage, note = f"add 5 samples to a GP of {budget - 5:,}", "median of 3; rebuilt once"
    return [whole, Row(stage, "rebuilding its factor", extended, rebuilt, note=note)]

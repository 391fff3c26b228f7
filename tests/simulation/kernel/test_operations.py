"""Each operation of the kernel against torch's, on ordinary numbers, NaN and infinities."""

import pytest
import torch

from gpverify.simulation.kernel.job import KernelStatus
from gpverify.simulation.kernel.operations import table
from gpverify.simulation.kernel.primitives import TRANSCENDENTAL
from tests.simulation.kernel.building import (
    ELEMENTWISE,
    LAYERS,
    SHAPED,
    TARGETS,
    assert_like_torch,
    kernel_of,
    program_of,
    with_operations,
)

GROUPS = {"elementwise": ELEMENTWISE, "shaped": SHAPED, "layers": LAYERS}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("group", GROUPS)
def test_operations_equal_torchs(group, target):
    integrator = with_operations(GROUPS[group])
    assert_like_torch(integrator, kernel_of(integrator, target), GROUPS[group])


@pytest.mark.parametrize("target", TARGETS)
def test_operations_equal_torchs_in_float32(target):
    texts = [text for text in ELEMENTWISE if text != "a // 0.1"] + LAYERS[:1]
    integrator = with_operations(texts, torch.float32)
    assert_like_torch(integrator, kernel_of(integrator, target), texts, rtol=1e-4, atol=1e-5)


def test_every_rule_is_tested(monkeypatch):
    used = set()
    for name, rule in table.RULES.items():
        monkeypatch.setitem(
            table.RULES, name, lambda *a, rule=rule, **k: used.add(rule) or rule(*a, **k)
        )
    for texts in GROUPS.values():
        program_of(with_operations(texts))
    monkeypatch.undo()
    assert [name for name, rule in table.RULES.items() if rule not in used] == []


def test_vector_functions_are_accurate_over_the_whole_range():
    texts = [f"torch.{name}(a)" for name in TRANSCENDENTAL[:-4] if name not in ("sinh", "cosh")]
    texts += ["a.clamp(-705, 705).sinh()", "a.clamp(-705, 705).cosh()", "a.abs().pow(b)"]
    texts += ["a.atan2(b)", "a.hypot(b)", "a.clamp(-1e150, 1e150).fmod(b.abs() + 1e-150)"]
    generator = torch.Generator().manual_seed(0)
    numbers = torch.randn(3, 20_000, 2, dtype=torch.float64, generator=generator)
    exponents = torch.rand(20_000, 2, dtype=torch.float64, generator=generator) * 2 - 1
    scales = torch.stack([exponents * 0 + 1, 10 ** (14 * exponents), 10 ** (307 * exponents)])
    integrator = with_operations(texts)
    points = (numbers * scales).flatten(0, 1)
    assert_like_torch(integrator, kernel_of(integrator), texts, points, rtol=8e-15, atol=1e-307)


@pytest.mark.parametrize(
    ("text", "good", "bad"),
    [
        ("s.table[0][a.long()]", [-3.0, 2.9], [3.0, -4.0, torch.nan, torch.inf]),
        ("vector(a, b).gather(1, a.long()[:, None])", [0.0, 2.0], [-1.0, 3.0]),
        ("F.embedding(a.long(), s.table)", [0.0], [-1.0, 3.0]),
        ("5 % (a.long() - 2)", [0.0], [2.0]),
        ("torch.linalg.inv(torch.stack([a, b, b, b], 1).view(-1, 2, 2))", [0.0, torch.nan], [1.0]),
        ("torch.linalg.cholesky(a[:, None, None])", [1.0], [0.0, -1.0]),
    ],
)
def test_a_point_is_at_fault_just_where_torch_raises(text, good, bad):
    integrator = with_operations([text])
    points = torch.tensor([[a, 1.0] for a in good + bad], dtype=torch.float64)
    _, status = kernel_of(integrator).run(points, integrator.horizon, [])
    assert status.tolist() == [KernelStatus.FINITE] * len(good) + [KernelStatus.FAULT] * len(bad)
    (function,) = integrator.adapter.system.functions.values()
    function(integrator.adapter.system, *points[: len(good)].T)
    for point in points[len(good) :]:
        with pytest.raises((IndexError, RuntimeError)):
            function(integrator.adapter.system, *point[:, None])

"""Linear blocks against the responses that python-control and scipy compute."""

import subprocess
import sys

import control
import numpy as np
import pytest
import torch
from scipy import signal

from gpverify import InputError, LinearBlock, System, robustness
from tests.simulation.systems import column, problem, simulator, system

A, B = [[-1.0, 2, 0], [-2, -1, 1], [0, 0, -3]], [[1.0, 0], [0, 2], [1, -1]]
C, D = [[1, 0, 1], [0, 1, 0]], [[0, 0.5], [0, 0]]
MATRIX = [[[1], [2, 1]], [[0], [3, 0, 1]]], [[[1, 1], [1, 3, 2]], [[1], [1, 2, 5]]]
CONTINUOUS = [
    control.ss(A, B, C, D),
    control.tf([2, 1, 3], [4, 2, 5]),
    control.tf(*MATRIX),
    control.zpk([-1], [-2 + 1j, -2 - 1j], 3),
    control.tf(2.5, 1),
    signal.StateSpace(A, B, C, D),
    signal.TransferFunction([[1, 2], [0, 3]], [1, 2, 2]),
    signal.ZerosPolesGain([], [-2 + 1j, -2 - 1j, 0], 3),
]
DISCRETE = [
    control.ss(A, B, C, D).sample(0.1),
    control.tf([2, 1], [1, -0.5], 0.1),
    control.tf([1], [1, -0.5, 0.1], True),
    control.tf([[[1], [1, 0]]], [[[1, -0.5], [1, -1, 0.25]]], 0.1),
    signal.StateSpace(A, B, C, D).to_discrete(0.1),
    signal.dlti([1, 0.2], [1, -0.9, 0.3], dt=0.1),
    signal.dlti([0.3], [0.5 + 0.5j, 0.5 - 0.5j], 2, dt=0.1),
]


def drive(t, a, block):
    """Ramps, which the libraries' own interpolation follows exactly."""
    return [a * (1 - t), 0.5 + t][: block.B.shape[1]]


class Driven(System):
    period = 0.1

    def __init__(self, continuous, discrete):
        self.continuous = {f"c{i}": LinearBlock(s) for i, s in enumerate(continuous)}
        self.discrete = {f"d{i}": LinearBlock(s) for i, s in enumerate(discrete)}

    def initial(self, p):
        held = {f"y{k}": torch.zeros(len(b.C)).squeeze() for k, b in self.discrete.items()}
        blocks = self.continuous | self.discrete
        return {"y": 0.0, **held, **{k: b.initial() for k, b in blocks.items()}}

    def derivative(self, t, x, p):
        rates = {k: b.derivative(x[k], drive(t, p["a"], b)) for k, b in self.continuous.items()}
        return {"y": 0.0, **rates}

    def update(self, t, x, p):
        new = {}
        for k, b in self.discrete.items():
            u = drive(t, p["a"], b)
            new |= {k: b.update(x[k], u), f"y{k}": b.output(x[k], u)}
        return new

    def outputs(self, t, x, p):
        return {f"y{k}": b.output(x[k], drive(t, p["a"], b)) for k, b in self.continuous.items()}


def own_response(linear, times, u):
    """`(outputs, times)`, from the system's own library."""
    if isinstance(linear, signal.dlti):
        return signal.dlsim(linear, u.T)[1].T
    if isinstance(linear, signal.lti):
        return np.atleast_2d(signal.lsim(linear, u.T, times)[1].T)
    if isinstance(linear, control.StateSpace):
        return control.forced_response(linear, times, u).outputs
    if linear.issiso() and not linear.poles().size:
        return linear.dcgain() * u
    return np.array(  # without Slycot, python-control simulates one entry at a time
        [
            sum(
                control.forced_response(linear[i, j], times, row).outputs for j, row in enumerate(u)
            )
            for i in range(linear.noutputs)
        ]
    )


@pytest.mark.parametrize("fused", [False, True])
def test_each_kind_of_system_gives_its_own_response(fused):
    subject = problem(Driven(CONTINUOUS, DISCRETE), duration=1, step=0.01)
    _, trace = simulator(subject, fused=fused).traces(column(0.3, 1.5))
    for prefix, systems, stride in (("yc", CONTINUOUS, 1), ("yd", DISCRETE, 10)):
        times = np.array(trace.time[::stride])
        for index, linear in enumerate(systems):
            u = np.array(drive(times, 1.5, LinearBlock(linear)))
            names = [name for name in trace.signals if name.split("[")[0] == f"{prefix}{index}"]
            found = [trace.signals[name][::stride] for name in names]
            np.testing.assert_allclose(found, own_response(linear, times, u), rtol=0, atol=1e-7)


class Filter(System):
    """In discrete time, where sample k holds the state x[k]."""

    def __init__(self):
        self.block = LinearBlock(DISCRETE[1])

    def initial(self, p):
        return {"x": self.block.initial()}

    def update(self, t, x, p):
        return {"x": self.block.update(x["x"], p["a"] * (1 - t))}

    def outputs(self, t, x, p):
        return {"y": self.block.output(x["x"], p["a"] * (1 - t))}


@pytest.mark.parametrize("fused", [False, True])
def test_a_discrete_block_may_be_the_whole_system(fused):
    (trace,) = simulator(problem(Filter()), fused=fused).traces(column(1.5))
    times = np.array(trace.time)
    expected = control.forced_response(DISCRETE[1], times, 1.5 * (1 - times)).outputs
    np.testing.assert_allclose(trace.signals["y"], expected, rtol=0, atol=1e-12)


def test_a_discrete_block_that_would_keep_the_wrong_time_is_refused():
    block = LinearBlock(DISCRETE[1])  # in a closure, where no search of attributes would find it

    def loop(period=0.1, rate=lambda x: 0.0):
        return system(
            lambda p: {"y": 0.0, "x": block.initial()},
            lambda t, x, p: {"y": rate(x["x"])},
            update=lambda t, x, p: {"x": block.update(x["x"], 1.0)},
            period=period,
        )

    simulator(problem(loop(), step=0.05))
    for model, message in [
        (loop(period=0.05), "every 0.05 s.* 0.1 s: set period = 0.1"),
        (Filter(), "every 0.05 s.* 0.1 s: set period = 0.1"),
        (loop(rate=lambda x: block.output(x, 1.0)), "a sample early"),
        (loop(rate=lambda x: block.update(x, 1.0)[:, 0]), "do that in Model.update"),
    ]:
        with pytest.raises(InputError, match=message):
            simulator(problem(model, step=0.05))


def test_an_unstable_pole_that_entries_share_is_kept_once():
    rng = np.random.default_rng(0)
    for order in (1, 2, 3, 4, 5, 6):
        for scale in (1e-2, 1, 1e3):
            a, b, c = (rng.normal(size=s) for s in [(order, order), (order, 2), (3, order)])
            exact = control.ss(scale * a, b * [1, 1e3], c, 0)
            block = LinearBlock(control.tf(exact))
            found = control.ss(*(m.numpy() for m in (block.A, block.B, block.C, block.D)))
            assert found.nstates == order
            np.testing.assert_allclose(found(0.7j * scale), exact(0.7j * scale), rtol=1e-6)


@pytest.mark.parametrize("order", [1, 5, 12])
def test_a_sharp_filter_given_by_its_poles_keeps_them(order):
    zeros, poles, gain = signal.butter(order, 0.02, output="zpk")
    block = LinearBlock(signal.dlti(zeros, poles, gain, dt=0.1))
    x, found = block.initial()[None], []
    for _ in range(300):
        found.append(block.output(x, 1.0).item())
        x = block.update(x, 1.0)
    expected = signal.sosfilt(signal.zpk2sos(zeros, poles, gain), np.ones(300))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_tiny_coefficients_are_kept():
    block = LinearBlock(control.tf([1e-16, 2e-16], [1, 3, 1]))
    assert block.C.tolist() == [[1e-16, 2e-16]]


def test_gradients_pass_through():
    class Lag(Driven):
        def outputs(self, t, x, p):
            return {"z": self.continuous["c0"].output(x["c0"])}

    points = column(0.7).requires_grad_()
    subject = problem(Lag([control.tf(1, [1, 1])], []), "always[1, 1] (z >= 0)", step=0.02)
    robustness(subject, points).sum().backward()
    assert points.grad.item() == pytest.approx(1 - 2 / np.e)  # the response to 1 - t, at t = 1


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        (control.tf([1, 0], [1]), "more zeros than poles"),
        (signal.ZerosPolesGain([1, 2, 3], [-1, -2], 1), "more zeros than poles"),
        (control.tf([1], [1, 1], None), "dt=None"),
        (signal.ZerosPolesGain([], [1j], 1), "conjugate pairs"),
        (control.frd([1, 2], [1, 2]), "not a FrequencyResponseData"),
        (([1], [1, 1]), "not a tuple"),
    ],
)
def test_what_is_no_proper_linear_system_is_refused(linear, message):
    with pytest.raises(InputError, match=message):
        LinearBlock(linear)


def test_a_wrong_call_names_its_fix():
    continuous, discrete = LinearBlock(CONTINUOUS[0]), LinearBlock(DISCRETE[0])
    x, u = torch.zeros(5, 3), torch.zeros(5, 2)
    for call, message in [
        (lambda: continuous.update(x, u), "is continuous"),
        (lambda: discrete.derivative(x, u), "is discrete"),
        (lambda: continuous.output(x), r"output\(x, u\)"),
        (lambda: continuous.derivative(x, u[:, 0]), "has 2 inputs"),
        (lambda: continuous.derivative(u, x), r"\(batch, 3\)"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_neither_library_is_imported():
    code = (
        "import sys, gpverify; gpverify.LinearBlock, gpverify.load_onnx;"
        "assert not {'control', 'scipy.signal', 'onnx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_matrix_whose_polynomials_have_lost_their_poles_is_refused():
    a = np.diag(-np.arange(1.0, 9)) + np.eye(8, k=1)
    ends = np.random.default_rng(0).normal(size=(2, 8, 2))
    sampled = control.c2d(control.ss(a, ends[0], ends[1].T, 0), 0.01)
    with pytest.raises(InputError, match="give it in state space"):
        LinearBlock(control.ss2tf(sampled))

"""Train a neural controller on its own counterexamples, and watch its verified region grow."""

import argparse
from pathlib import Path

import torch
from torch import nn

import gpverify

WEIGHTS = Path("runs/policy.pt")
MARGIN = 0.02  # rad: a point that is this robust needs no more training


class Balance(gpverify.System):
    """An inverted pendulum. A network corrects a poorly tuned PD law, and the motor saturates."""

    def __init__(self):
        self.policy = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
        for weights in self.policy[-1].parameters():
            nn.init.zeros_(weights)

    def initial(self, p):
        return {"angle": p["angle0"], "rate": 0.0}

    def derivative(self, t, x, p):
        angle, rate = x["angle"], x["rate"]
        correction = self.policy(torch.stack([angle, rate], 1))[:, 0]
        torque = 12 * torch.tanh(-1.2 * angle - 0.15 * rate + correction)
        return {"angle": rate, "rate": 9.81 * angle.sin() + torque / p["inertia"]}


def train(model, rounds, steps, budget):
    """Verify, then alternate `steps` of gradient descent with verifying again."""
    problem = gpverify.Problem(
        model,
        {"angle0": (-1, 1, 101), "inertia": (0.5, 1.5, 101)},
        {"settles": "always[1.5, 2] (abs(angle) <= 0.05)"},
        duration=2,
        step=0.05,
        budget=budget,
        batch=10,
    )
    optimiser = torch.optim.Adam(model.parameters(), lr=0.003)
    result = gpverify.verify(problem)
    show(0, result)
    hard = []
    for number in range(1, rounds + 1):
        # Earlier counterexamples stay, so that what was mended is not forgotten.
        hard.append(result.samples.points[result.samples.robustness <= 0])
        for _ in range(steps):
            shortfall = (MARGIN - gpverify.robustness(problem, torch.cat(hard))).clamp(0, 1)
            optimiser.zero_grad()
            shortfall.mean().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
        before, result = result, gpverify.verify(problem, seed=number, previous=result)
        show(number, result)
        change = gpverify.compare(before, result)
        print(f"  gained {change.gained.share:.1%}, lost {change.lost.share:.1%}")
        if not change.holds():
            print(f"  this round lost ground beyond doubt, such as at {change.lost.example}")


def show(number, result):
    low, high = result.satisfied_interval
    print(
        f"round {number}: {result.satisfied_fraction:.1%} satisfied ({low:.1%} to {high:.1%}), "
        f"{len(result.counterexamples)} counterexamples"
    )


def saved():
    """The model for balance.toml: with the trained weights, once there are any."""
    torch.manual_seed(0)
    model = Balance()
    if WEIGHTS.exists():
        model.load_state_dict(torch.load(WEIGHTS))
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=10, help="gradient steps in a round")
    parser.add_argument("--budget", type=int, default=60, help="simulations in a verification")
    torch.manual_seed(0)
    model = Balance()
    train(model, **vars(parser.parse_args()))
    WEIGHTS.parent.mkdir(exist_ok=True)
    torch.save(model.state_dict(), WEIGHTS)

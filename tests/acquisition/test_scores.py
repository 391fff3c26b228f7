import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from numpy.testing import assert_allclose
from scipy.stats import bernoulli, norm

from gpverify.acquisition.scores import BinaryEntropy, ExpectedModelChange, Straddle, Variance
from tests.surrogate.known import box, dense_posterior, disc, scattered, surrogate_of, wave

SCORES = [BinaryEntropy, Variance, ExpectedModelChange, Straddle]
POINTS = scattered(30, seed=1)


def by_formula(score, surrogate):
    posteriors = [
        dense_posterior(gp.inputs, values, gp.hyper, POINTS)
        for gp, values in zip(surrogate.gps, surrogate.samples.scores.T, strict=True)
    ]
    means = np.stack([mean for mean, _ in posteriors])
    sds = np.sqrt([covariance.diagonal() for _, covariance in posteriors])
    chances = norm.cdf(means / sds)
    mean, sd = (table[(means / sds).argmin(0), range(len(POINTS))] for table in (means, sds))
    return {
        BinaryEntropy: bernoulli.entropy(chances.prod(0)) / np.log(2),
        Variance: sd**2,
        ExpectedModelChange: -abs(mean),
        Straddle: 1.96 * sd - abs(mean),
    }[score]


@pytest.mark.parametrize("functions", [[wave], [wave, disc]], ids=["one GP", "two"])
@pytest.mark.parametrize("score", SCORES)
def test_botorch_scores_and_maximises_by_the_formula(score, functions):
    surrogate = surrogate_of(box(41, 41).grid, functions, 15)
    acquisition, expected = score(surrogate.model()), by_formula(score, surrogate)
    assert_allclose(acquisition(POINTS[:, None]).detach(), expected, atol=1e-6)
    best, _ = optimize_acqf_discrete(acquisition, q=1, choices=POINTS)
    assert torch.equal(best[0], POINTS[expected.argmax()])


def test_a_joint_batch_is_refused():
    model = surrogate_of(box(41, 41).grid, [wave], 15).model()
    with pytest.raises(ValueError, match="one point at a time"):
        BinaryEntropy(model)(POINTS[None])


def test_entropy_is_one_bit_at_the_boundary_and_ranks_the_far_tails():
    mean = torch.tensor([[0], [10], [-10], [20], [1e200], [-1e200]], dtype=torch.float64)
    entropy = BinaryEntropy(None).score(mean, torch.ones_like(mean)).tolist()
    assert entropy[0] == pytest.approx(1)
    assert entropy[1] == pytest.approx(entropy[2], rel=0.05, abs=0)
    assert entropy[1] > entropy[3] > entropy[4] == entropy[5] == 0

"""Problems that people have asked about in public, on made-up data.

Each expected value comes from a grid, an enumeration or a long multistart.
"""

from functools import partial

import pytest
import torch
from botorch import models
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, transforms
from botorch.models.deterministic import AffineDeterministicModel
from botorch.models.transforms.input import Log10
from gpytorch.kernels import LinearKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_palm import optimize_posterior_mean_global

tensor = partial(torch.tensor, dtype=torch.float64)
rand = partial(torch.rand, dtype=torch.float64)


def proved(*args, **keywords):
    result = optimize_posterior_mean_global(
        *args, timeout_sec=None, max_nodes=500_000, **keywords
    )
    assert result.status == "optimal"
    return float(result.value)


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def cube(d):
    return tensor([[0.0] * d, [1.0] * d])


def waves(n, d, rate):
    x = rand(n, d)
    return fit(SingleTaskGP(x, (rate * x).sin().sum(-1, keepdim=True)))


def test_fixed_feature_wrapper():
    # BoTorch issue 570, and its multi-fidelity tutorial
    x = rand(30, 3)
    x[:, 2] = (x[:, 2] > 0.6).double()
    y = (7 * x[:, :2]).sin().sum(-1) + 0.4 * (1 - x[:, 2]) * x[:, 0]
    model = fit(models.SingleTaskMultiFidelityGP(x, y[:, None], data_fidelities=[2]))
    top = FixedFeatureAcquisitionFunction(PosteriorMean(model), 3, [2], [1])
    assert proved(acq_function=top, bounds=cube(2), q=1, num_restarts=10) == pytest.approx(
        2.0122, abs=2e-3
    )


def test_hit_a_target():
    # Ax issue 556
    def closeness(Y, X=None):
        return -(Y[..., 0] - 0.7).abs()

    assert proved(waves(25, 2, 7), cube(2), objective=closeness) == pytest.approx(
        0, abs=2e-4
    )


def test_objective_capped_by_its_own_constraint():
    # The same need, written another way
    cap = tensor([[1.0]]), tensor([[0.7]])
    assert proved(waves(60, 5, 5), cube(5), outcome_constraints=cap) == pytest.approx(
        0.7, abs=2e-4
    )


def test_product_of_integers():
    # Ax issue 261
    bounds, x = tensor([[1.0] * 4, [32.0] * 4]), torch.randint(1, 33, (50, 4)).double()
    y = -(x[:, 0] * x[:, 1]).log() + (x[:, 2] / 5).sin() + ((x[:, 3] - 12) / 12) ** 2
    model = fit(
        SingleTaskGP(x, y[:, None], input_transform=transforms.Normalize(4, bounds=bounds))
    )
    value = proved(
        model,
        bounds,
        maximize=False,
        discrete_dims=dict.fromkeys(range(4), range(1, 33)),
        nonlinear_inequality_constraints=[(lambda z: 32 - z[0] * z[1], True)],
    )
    assert value == pytest.approx(-5.60187, abs=2e-3)


def test_five_of_ten_ingredients():
    # BoTorch issue 1749
    x = rand(60, 10) * (rand(60, 10).argsort(-1) < 5)
    x /= x.sum(-1, keepdim=True)
    model = fit(
        SingleTaskGP(x, ((4 * x).sin() @ rand(10) + 3 * x[:, 0] * x[:, 1])[:, None])
    )
    value = proved(
        model,
        cube(10),
        equality_constraints=[(torch.arange(10), tensor([1.0] * 10), 1.0)],
        cardinality_constraints=[(range(10), 5)],
    )
    assert value == pytest.approx(3.0019, abs=2e-3)


def test_linear_constraints_on_log_inputs():
    # Ax issue 2183
    bounds, u = tensor([[5e-10, 5e-10, 1e-19], [1e-6, 1e-6, 1e-14]]), rand(40, 3)
    low, high = bounds.log10()
    chain = transforms.ChainedInputTransform(
        a=Log10([0, 1, 2]), b=transforms.Normalize(3, bounds=bounds.log10())
    )
    y = -((u - tensor([0.3, 0.7, 0.8])) ** 2).sum(-1, keepdim=True)
    model = fit(SingleTaskGP(10 ** (low + u * (high - low)), y, input_transform=chain))
    rows = [
        (torch.arange(2), tensor([4, -1]), 0.0),
        (torch.arange(3), tensor([1e-9, 1e-9, -1]), 0.0),
    ]
    assert -0.0729 <= proved(model, bounds, inequality_constraints=rows) < -0.05


def test_linear_kernel():
    # BoFire issue 286
    x = rand(25, 2)
    y = 2 * x[:, :1] - x[:, 1:] + 0.05 * rand(25, 1)
    assert proved(
        fit(SingleTaskGP(x, y, covar_module=LinearKernel())), cube(2)
    ) == pytest.approx(2.0342, abs=2e-3)


def test_known_linear_cost():
    # BoFire pull request 385
    both = models.ModelList(
        waves(25, 2, 7), AffineDeterministicModel(tensor([[1.0], [2.0]]), 0.0)
    )
    profit = ScalarizedPosteriorTransform(tensor([1, -0.5]))
    assert proved(both, cube(2), posterior_transform=profit) == pytest.approx(
        1.6703, abs=2e-3
    )


def test_correlated_outputs():
    # BoTorch issue 1036
    x = rand(20, 2)
    f = (6 * x).sin().sum(-1)
    y = torch.stack([f, 0.6 * f + x[:, 0]], -1)
    model = fit(
        models.KroneckerMultiTaskGP(x, y, outcome_transform=transforms.Standardize(2))
    )
    average = ScalarizedPosteriorTransform(tensor([0.5, 0.5]))
    assert proved(model, cube(2), posterior_transform=average) == pytest.approx(
        1.740, abs=1e-2
    )


def test_list_of_candidates():
    # BoTorch issue 1248
    model = waves(40, 6, 5)
    assert proved(
        acq_function=PosteriorMean(model), q=1, choices=rand(300, 6)
    ) == pytest.approx(4.88354, abs=2e-3)


def test_log_outcome():
    # BoTorch issue 2812. The best median's point has a mean of only 15.28.
    torch.manual_seed(2)
    x = rand(12, 2)
    chain = transforms.ChainedOutcomeTransform(
        log=transforms.Log(), scale=transforms.Standardize(1)
    )
    y = (1.5 * (7 * x).sin().sum(-1, keepdim=True)).exp()
    assert proved(
        fit(SingleTaskGP(x, y, outcome_transform=chain)), cube(2)
    ) == pytest.approx(18.14, abs=5e-2)

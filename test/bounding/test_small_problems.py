"""Problems of up to three inputs close, or end at once where rounding forbids that."""

import pytest
import torch
from botorch.acquisition.analytic import LogExpectedImprovement, ProbabilityOfImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from gpytorch import kernels

from botorch_palm import optimize_acqf_global, optimize_posterior_mean_global

pytestmark = pytest.mark.filterwarnings("ignore")
F64 = torch.float64
# Counting boxes stands in for a time limit.
FEW = {"max_nodes": 20_000}


def unit_box(dim):
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=F64)


def grid(dim, count=None):
    axis = torch.linspace(0, 1, count or {1: 1001, 2: 41, 3: 11}[dim], dtype=F64)
    return torch.cartesian_prod(*[axis] * dim).view(-1, dim)


def scaled(kernel, lengthscale=0.4, outputscale=1.0):
    kernel.lengthscale = lengthscale
    kernel = kernels.ScaleKernel(kernel)
    kernel.outputscale = outputscale
    return kernel


def model_of(dim, kernel=None, noise=1e-3, seed=0, outputs=1):
    x = torch.rand(20, dim, dtype=F64, generator=torch.Generator().manual_seed(seed))
    y = torch.stack([(5 * x).sin().sum(-1), x.mean(-1)], -1)[:, :outputs]
    return SingleTaskGP(x, y, noise * y.var(0).expand_as(y), covar_module=kernel).eval()


@torch.no_grad()
def cautious(model, x, aversion):
    posterior = model.posterior(x[:, None])
    return (posterior.mean - aversion * posterior.variance.sqrt())[:, 0]


def check(result, values, status="optimal", gap=1e-3):
    assert result.status == status
    assert result.gap <= gap
    assert result.bound >= values.max() - 1e-9


KERNELS = {
    "matern12": lambda: scaled(kernels.MaternKernel(0.5)),
    "matern12 + rbf": lambda: (
        scaled(kernels.MaternKernel(0.5)) + scaled(kernels.RBFKernel())
    ),
    "rbf + constant": lambda: scaled(kernels.RBFKernel()) + kernels.ConstantKernel(),
    "matern12 + constant": lambda: KERNELS["matern12"]() + kernels.ConstantKernel(),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "aversion"), [(1, 2.0), (3, 0.2)])
def test_risk_aversion_closes(kernel, dim, aversion):
    model = model_of(dim, KERNELS[kernel]())
    result = optimize_posterior_mean_global(
        model, unit_box(dim), risk_aversion=aversion, **FEW
    )
    points = torch.cat([grid(dim), model.train_inputs[0]])
    check(result, cautious(model, points, aversion))


@pytest.mark.parametrize("seed", range(6))
def test_levels_under_a_linear_equality_close(seed):
    model, points = model_of(3, seed=seed), grid(3, 21)
    result = optimize_posterior_mean_global(
        model,
        unit_box(3),
        discrete_dims={column: [k / 20 for k in range(21)] for column in range(3)},
        equality_constraints=[(torch.arange(3), torch.ones(3, dtype=F64), 1.2)],
    )
    check(result, cautious(model, points[(points.sum(-1) - 1.2).abs() < 1e-9], 0))


def test_opposite_constraints_act_as_an_equality():
    model, sides = model_of(2), (1, -1)
    constraints = [
        (lambda x, s=s: s * (x[..., 0] ** 2 * x[..., 1] - 0.2), True) for s in sides
    ]
    result = optimize_posterior_mean_global(
        model, unit_box(2), nonlinear_inequality_constraints=constraints, **FEW
    )
    first = torch.linspace(0.45, 1, 500, dtype=F64)
    check(result, cautious(model, torch.stack([first, 0.2 / first**2], -1), 0))


@pytest.mark.parametrize("dim", [1, 3])
def test_risk_aversion_with_no_tolerance_ends(dim):
    model = model_of(dim)
    result = optimize_posterior_mean_global(
        model, unit_box(dim), risk_aversion=2, atol=0, **FEW
    )
    check(result, cautious(model, grid(dim), 2), "precision_limit", 1e-6)


def test_a_chance_constraint_with_no_tolerance_ends():
    model, points = model_of(1, outputs=2, noise=1e-5), grid(1)
    result = optimize_posterior_mean_global(
        model,
        unit_box(1),
        posterior_transform=ScalarizedPosteriorTransform(torch.tensor([1, 0], dtype=F64)),
        outcome_constraints=(torch.tensor([[0, 1.0]]), torch.tensor([[0.2]])),
        confidence=0.95,
        atol=0,
        **FEW,
    )
    is_feasible = cautious(model, points, -1.645)[:, 1] <= 0.2
    check(result, cautious(model, points[is_feasible], 0)[:, 0], "precision_limit", 1e-5)


@pytest.mark.parametrize("kind", [LogExpectedImprovement, ProbabilityOfImprovement])
def test_an_acquisition_function_with_cancelling_weights_ends(kind):
    model = model_of(1, scaled(kernels.RBFKernel(), 2.0, 1e4), noise=1e-4)
    function = kind(model, best_f=cautious(model, grid(1), 0).max())
    result = optimize_acqf_global(function, unit_box(1), atol=1e-7, **FEW)
    check(result, function(grid(1)[:, None]).detach(), "precision_limit", 0.05)

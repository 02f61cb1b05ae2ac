"""Really fitted models, and checks against their own posteriors."""

import warnings
from pathlib import Path

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_palm import optimize_posterior_mean_global

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the frozen instances and data sets are not here"
)


def unit_box(dim):
    return torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)


def sample(bounds, count, seed=0):
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=True, seed=seed)
    return bounds[0] + (bounds[1] - bounds[0]) * engine.draw(count, dtype=bounds.dtype)


def data(bounds, count=25, outputs=1, seed=0):
    """Return inputs in the box, and wavy, slightly noisy outcomes."""
    x = sample(bounds, count, seed)
    generator = torch.Generator().manual_seed(seed)
    unit = (x - bounds[0]) / (bounds[1] - bounds[0])
    waves = 4 * torch.randn(x.shape[1], 3 * outputs, generator=generator).to(x)
    y = (unit @ waves / x.shape[1] ** 0.5).sin().view(count, outputs, 3).sum(-1)
    return x, 3 + 2 * y + 0.05 * torch.randn(y.shape, generator=generator).to(x)


def fit(model, mll=ExactMarginalLogLikelihood):
    with warnings.catch_warnings(action="ignore"):
        options = {"options": {"maxiter": 30}}
        fit_gpytorch_mll(mll(model.likelihood, model), optimizer_kwargs=options)
    return model


def fitted(bounds, count=25, outputs=1, seed=0, **arguments):
    with warnings.catch_warnings(action="ignore"):
        return fit(SingleTaskGP(*data(bounds, count, outputs, seed), **arguments))


def predict(model, x, **arguments):
    """Return the model's own `n x outputs` means."""
    with torch.no_grad():
        blocks = [model.posterior(block, **arguments) for block in x.split(256)]
    return torch.cat([getattr(p, "mixture_mean", p.mean) for p in blocks])


def assert_proves(model, bounds, points=None, truth=None, slack=1e-7, **arguments):
    """Check both directions against feasible `points`, and return the two results."""
    truth = truth or (lambda x: predict(model, x)[:, 0])
    values = truth(sample(bounds, 2048) if points is None else points)
    results = []
    for sign in (1, -1):
        result = optimize_posterior_mean_global(
            model, bounds, maximize=sign > 0, **arguments
        )
        assert result.status == "optimal"
        assert result.gap < 1e-3
        assert ((bounds[0] <= result.candidate) & (result.candidate <= bounds[1])).all()
        assert float(result.value) == pytest.approx(
            float(truth(result.candidate)), abs=slack
        )
        assert (sign * values).max() <= sign * result.bound + slack
        results.append(result)
    return results

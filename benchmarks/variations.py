"""Variations on a loop's data: a cost to weigh or to limit, a fixed sum, an ensemble."""

import warnings
from collections.abc import Iterator

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.utils import standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks import loops
from benchmarks.instances import Instance


def _fit(model: Model) -> Model:
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def variations(dim: int, seed: int) -> list[Instance]:
    x, loss, box = loops.data(dim, True, seed)
    return list(of_data(f"{loops.FUNCTIONS[dim]} d={dim} #{seed}", x, -loss, box))


def of_data(name: str, x: Tensor, gain: Tensor, box: Tensor) -> Iterator[Instance]:
    """Yield maximisations on the unit box, of BoTorch's default model of the data."""
    x, y, dim = (x - box[0]) / (box[1] - box[0]), standardize(gain[:, None]), x.shape[1]
    bounds = x.new_tensor([[0] * dim, [1] * dim])
    cost = (x * torch.linspace(0.5, 1.5, dim)).square().sum(1, keepdim=True)
    two = _fit(SingleTaskGP(x, torch.cat([y, standardize(cost)], 1)))

    def weigh(*weights: float) -> dict[str, object]:
        return {"posterior_transform": ScalarizedPosteriorTransform(x.new_tensor(weights))}

    total = [(torch.arange(dim), x.new_ones(dim), 0.4 * dim)]
    cheap = x.new_tensor([[0, 1]]), x.new_tensor([[-0.5]])
    torch.manual_seed(0)
    for kind, (model, arguments) in {
        "Two outputs": (two, weigh(1, -0.3)),
        "Equality": (two.subset_output([0]), {"equality_constraints": total}),
        "Outcome constraint": (two, weigh(1, 0) | {"outcome_constraints": cheap}),
        "Ensemble": (_fit(EnsembleMapSaasSingleTaskGP(x, y)), {}),
    }.items():
        yield Instance(kind, f"{kind}: {name}", model, bounds, True, arguments)

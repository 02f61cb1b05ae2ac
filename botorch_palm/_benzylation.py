"""The N-benzylation example of the PALM-Mean paper.

The measurements are by Schweidtmann, Clayton, Holmes, Bradford, Bourne and Lapkin,
Chemical Engineering Journal 352 (2018) 277-282.
"""

from collections.abc import Iterable
from importlib.resources import files

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

CONDITIONS = ("flow (mL/min)", "bromide ratio", "solvent ratio", "temperature (C)")
BOUNDS = ((0.2, 1.0, 0.5, 110.0), (0.4, 5.0, 1.0, 150.0))
IMPURITY_LIMIT = 5.0


def measurements() -> tuple[Tensor, Tensor, Tensor]:
    """Return the `78 x 4` conditions, the impurity in % and the space-time yield."""
    lines = files("botorch_palm").joinpath("benzylation.csv").read_text().splitlines()
    table = torch.from_numpy(np.loadtxt(lines, delimiter=",", skiprows=3))
    return table[:, :4], table[:, 4], table[:, 5]


def penalised_cost(impurity: Tensor, sty: Tensor) -> Tensor:
    """Return the paper's objective, which penalises impurity above 5 %."""
    return 100 * (impurity - IMPURITY_LIMIT).clamp(min=0) - sty


def fit_paper_model(x: Tensor, y: Tensor, bounds: Tensor) -> SingleTaskGP:
    """Fit an almost interpolating GP to standardised targets, as the paper does."""
    dim = x.shape[1]
    kernel = RBFKernel(ard_num_dims=dim, lengthscale_constraint=GreaterThan(1e-3))
    model = SingleTaskGP(
        x,
        ((y - y.mean()) / y.std())[:, None],
        likelihood=GaussianLikelihood(noise_constraint=Interval(0, 1e-4)),
        covar_module=ScaleKernel(kernel),
        mean_module=ZeroMean(),
        input_transform=Normalize(dim, bounds=bounds),
        outcome_transform=None,
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_default_models(x: Tensor, ys: Iterable[Tensor], bounds: Tensor) -> ModelListGP:
    """Fit BoTorch's default GP, which learns its noise, to each measured quantity."""
    models = [
        SingleTaskGP(x, y[:, None], input_transform=Normalize(x.shape[1], bounds=bounds))
        for y in ys
    ]
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return ModelListGP(*models)

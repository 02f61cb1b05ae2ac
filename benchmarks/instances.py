"""Models to benchmark on: the paper's studies, a few designs, and stored files."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch import test_functions
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.utils import standardize
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from torch import Tensor

from botorch_palm import _benzylation

RESULTS = Path(__file__).parent / "results"
MODELS = RESULTS / "models"


@dataclass(frozen=True)
class Instance:
    """A fitted model whose targets have unit variance, and what to do with it."""

    family: str
    name: str
    model: Model
    bounds: Tensor
    maximize: bool = False
    arguments: dict[str, Any] | None = None


def frozen(path: Path) -> Instance:
    """Rebuild a model from an `.npz` file. docs/benchmarks.md gives the format."""
    stored = np.load(path)
    tensors = {key: torch.tensor(stored[key]) for key in stored if key != "kernel"}
    bounds, kernel = tensors["bounds"], str(stored["kernel"])
    dim = bounds.shape[1]
    shape = RBFKernel if kernel == "rbf" else MaternKernel
    smoothness = {} if kernel == "rbf" else {"nu": int(kernel[-2]) / 2}
    with warnings.catch_warnings(action="ignore"):
        model = SingleTaskGP(
            tensors["train_X"],
            tensors["train_Y"][:, None],
            likelihood=GaussianLikelihood(noise_constraint=Positive()),
            covar_module=ScaleKernel(shape(ard_num_dims=dim, **smoothness)),
            outcome_transform=None,
            input_transform=Normalize(dim, bounds=bounds),
        )
    modules = {
        "lengthscale": model.covar_module.base_kernel,
        "outputscale": model.covar_module,
        "noise": model.likelihood,
        "constant": model.mean_module,
    }
    for key, module in modules.items():
        setattr(module, key, tensors[key])
    return Instance("Stored", path.stem, model.eval(), bounds, bool(tensors["maximize"]))


def design(count: int, bounds: Tensor, seed: int) -> Tensor:
    cube = qmc.LatinHypercube(bounds.shape[1], seed=seed).random(count)
    return bounds[0].lerp(bounds[1], torch.tensor(cube))


def _box(dim: int, lower: float, upper: float) -> Tensor:
    return torch.tensor([[lower] * dim, [upper] * dim], dtype=torch.float64)


def _study(family: str, x: Tensor, y: Tensor, bounds: Tensor, seed: int) -> Instance:
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        model = _benzylation.fit_paper_model(x, y, bounds)
    return Instance(family, f"{family} d={x.shape[1]} N={len(x)} #{seed}", model, bounds)


def eggholder(count: int, seed: int) -> Instance:
    bounds = _box(2, -512, 512)
    x = design(count, bounds, seed)
    return _study("EggHolder", x, test_functions.EggHolder()(x), bounds, seed)


def schwefel(dim: int, count: int, seed: int) -> Instance:
    bounds = _box(dim, -500, 500)
    x = design(count, bounds, seed)
    y = 418.9829 * dim - (x * x.abs().sqrt().sin()).sum(-1)
    return _study("Schwefel", x, y, bounds, seed)


def prior_draw(seed: int) -> Instance:
    rng = np.random.default_rng(seed)
    dim, count = int(rng.integers(6, 11)), int(rng.integers(200, 601))
    bounds = _box(dim, 0, 1)
    x = design(count, bounds, seed)
    z = x / torch.tensor(rng.gamma(2, 0.1, dim))
    covariance = (-torch.cdist(z, z).square() / 2).exp() + 1e-8 * torch.eye(count)
    y = torch.linalg.cholesky(covariance) @ torch.tensor(rng.normal(size=count))
    return _study("GP prior", x, y, bounds, seed)


def benzylation() -> Instance:
    x, impurity, sty = _benzylation.measurements()
    cost = _benzylation.penalised_cost(impurity, sty)
    return _study("N-benzylation", x, cost, x.new_tensor(_benzylation.BOUNDS), 0)


def fit_default(x: Tensor, y: Tensor, bounds: Tensor, rbf: bool = True) -> SingleTaskGP:
    """Fit BoTorch's default model, or the same with a Matérn 5/2 kernel."""
    dim = x.shape[1]
    kernel = get_covar_module_with_dim_scaled_prior(dim, use_rbf_kernel=rbf)
    with warnings.catch_warnings(action="ignore"):
        model = SingleTaskGP(
            x,
            y[:, None],
            covar_module=kernel,
            input_transform=Normalize(dim, bounds=bounds),
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fixed_design(function: str, dim: int, count: int) -> Instance:
    """Return BoTorch's default model of a Latin hypercube."""
    problem = getattr(test_functions, function)(dim)
    bounds = problem.bounds.double()
    torch.manual_seed(0)
    x = design(count, bounds, 0)
    model = fit_default(x, standardize(problem(x)), bounds)
    return Instance("Fixed design", f"{function} d={dim} N={count}", model, bounds)


def rough(dim: int) -> Instance:
    """Return a model of noise, whose many overlapping basins defeat a proof."""
    bounds = _box(dim, 0, 1)
    torch.manual_seed(0)
    y = standardize(torch.randn(300, 1, dtype=torch.float64))
    model = SingleTaskGP(design(len(y), bounds, 0), y)
    model.covar_module.lengthscale = dim**0.5 / 5
    return Instance("Rough", f"Rough d={dim} N={len(y)}", model.eval(), bounds)


def large_eggholder(count: int) -> Instance:
    """Fit to 1,000 points, and give the same hyperparameters to a model of all."""
    bounds = _box(2, -512, 512)
    x = design(count, bounds, 0)
    y = standardize(test_functions.EggHolder()(x))
    torch.manual_seed(0)
    small = fit_default(x[:1000], y[:1000], bounds)
    model = SingleTaskGP(
        x,
        y[:, None],
        likelihood=small.likelihood,
        covar_module=small.covar_module,
        input_transform=Normalize(2, bounds=bounds),
    )
    return Instance("EggHolder", f"EggHolder d=2 N={count}", model.eval(), bounds)

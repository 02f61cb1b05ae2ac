"""Seeded Bayesian optimisation loops, whose models are the package's main use."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch import test_functions
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.utils import standardize
from torch import Tensor

from benchmarks.instances import MODELS, Instance, design, fit_default

# The test function for each number of inputs.
FUNCTIONS = {
    2: "Branin",
    3: "Ackley",
    4: "Shekel",
    5: "Levy",
    6: "Hartmann",
    7: "Rastrigin",
    8: "StyblinskiTang",
    10: "Ackley",
    12: "Rosenbrock",
    14: "Levy",
    16: "DixonPrice",
    20: "Rastrigin",
}
Step = Callable[[AcquisitionFunction, Tensor], Tensor]


def objective(dim: int) -> test_functions.SyntheticTestFunction:
    kind = getattr(test_functions, FUNCTIONS[dim])
    return kind() if FUNCTIONS[dim] in ("Branin", "Shekel") else kind(dim)


def _quick_multistart(acquisition: AcquisitionFunction, bounds: Tensor) -> Tensor:
    return optimize_acqf(acquisition, bounds, 1, 4, 256, {"maxiter": 50})[0]


def run(
    dim: int, rbf: bool, seed: int, count: int, step: Step = _quick_multistart
) -> Tensor:
    """Return the `count` points of a LogEI loop that minimises, from `2 d` at random."""
    problem = objective(dim)
    bounds = problem.bounds.double()
    torch.manual_seed(seed)
    x = design(2 * dim, bounds, seed)
    with warnings.catch_warnings(action="ignore"):
        while len(x) < count:
            y = standardize(problem(x))
            model = fit_default(x, y, bounds, rbf)
            improvement = LogExpectedImprovement(model, y.min(), maximize=False)
            x = torch.cat([x, step(improvement, bounds).clamp(*bounds)])
    return x


def data(dim: int, rbf: bool, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return a whole loop's points, their values and the box. Loops are kept on disk."""
    path = MODELS / f"loop_{dim}_{rbf}_{seed}.npy"
    if not path.exists():
        MODELS.mkdir(parents=True, exist_ok=True)
        np.save(path, run(dim, rbf, seed, min(100, 10 * dim + 10)).numpy())
    x, problem = torch.tensor(np.load(path)), objective(dim)
    return x, problem(x), problem.bounds.double()


def model(dim: int, rbf: bool, seed: int, share: float = 1.0) -> Instance:
    """Return a loop's model after this share of its steps."""
    x, y, bounds = data(dim, rbf, seed)
    count = 2 * dim + round(share * (len(x) - 2 * dim))
    torch.manual_seed(seed)
    fitted = fit_default(x[:count], standardize(y[:count]), bounds, rbf)
    family = "BO loop, RBF" if rbf else "BO loop, Matérn 5/2"
    name = f"{family}: {FUNCTIONS[dim]} d={dim} N={count} #{seed}"
    return Instance(family, name, fitted, bounds)

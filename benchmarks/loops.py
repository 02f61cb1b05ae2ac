"""Seeded Bayesian optimisation loops, whose models are the package's main use."""

import warnings
from collections.abc import Callable, Iterator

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
KERNELS = {"RBF": True, "Matérn 5/2": False}
Step = Callable[[AcquisitionFunction, Tensor], Tensor]


def test_function(dim: int) -> test_functions.SyntheticTestFunction:
    kind = getattr(test_functions, FUNCTIONS[dim])
    return kind() if FUNCTIONS[dim] in ("Branin", "Shekel") else kind(dim)


def _quick_multistart(acquisition: AcquisitionFunction, bounds: Tensor) -> Tensor:
    return optimize_acqf(acquisition, bounds, 1, 4, 256, {"maxiter": 50})[0]


def run(
    dim: int, rbf: bool, seed: int, count: int, step: Step = _quick_multistart
) -> Tensor:
    """Return the `count` points of a LogEI loop that minimises, from `2 d` at random."""
    problem = test_function(dim)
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
    x, problem = torch.tensor(np.load(path)), test_function(dim)
    return x, problem(x), problem.bounds.double()


def models(
    dims: list[int], seed: int, shares: tuple[float, ...] = (1.0,)
) -> Iterator[Instance]:
    """Yield each loop's model after these shares of its steps."""
    for dim in dims:
        for kernel, rbf in KERNELS.items():
            x, y, bounds = data(dim, rbf, seed)
            for share in shares:
                count = 2 * dim + round(share * (len(x) - 2 * dim))
                torch.manual_seed(seed)
                model = fit_default(x[:count], standardize(y[:count]), bounds, rbf)
                name = f"{FUNCTIONS[dim]} d={dim} N={count}, {kernel} #{seed}"
                yield Instance(f"BO loop, {kernel}", name, model, bounds)

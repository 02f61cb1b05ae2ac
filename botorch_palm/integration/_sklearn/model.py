"""From scikit-learn's Gaussian process to an output."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.gaussian_process import kernels
from torch import Tensor

from botorch_palm._conversion.converted import ExternalModel
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.products import (
    Product,
    Stationary,
    expansion_of,
    multiplied,
    weighted,
)
from botorch_palm._conversion.variances import MAX_POINTS, conditioned
from botorch_palm._conversion.variances import refusal as no_variance
from botorch_palm._conversion.view import View
from botorch_palm._formula.node import Node
from botorch_palm._problem.profiles import (
    MATERN12,
    MATERN32,
    MATERN52,
    RBF,
    RationalQuadratic,
)
from botorch_palm.integration._allow_list import AllowList, refusal
from botorch_palm.integration._sklearn.pipeline import Regressor

KERNELS = AllowList(
    kernels.Kernel,
    [
        *(kernels.Sum, kernels.Product, kernels.Exponentiation),
        *(kernels.ConstantKernel, kernels.WhiteKernel, kernels.DotProduct),
        *(kernels.RBF, kernels.Matern, kernels.RationalQuadratic, kernels.ExpSineSquared),
    ],
    ["CompoundKernel", "PairwiseKernel"],
    "Use sums, products and powers from 1 to 8 of constant, RBF, Matérn (ν of 0.5, 1.5 or "
    "2.5), rational quadratic, dot-product and white kernels, and of ExpSineSquared on one "
    "feature.",
)
_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52, math.inf: RBF}


def convert(regressor: Regressor) -> ExternalModel:
    """Convert a regressor's prediction, as a function of its raw features."""
    gp = regressor.gp
    centers = torch.tensor(np.asarray(gp.X_train_, dtype=float))
    spread = float(np.ravel(gp._y_train_std)[0])
    shift = float(np.ravel(gp._y_train_mean)[0])
    view = View(regressor.dim, None, None, centers, features=regressor.features())
    products = _expand(gp.kernel_, centers.shape[1])
    kernel = partial(expansion_of, products)
    mean, formula = weighted(kernel(view), spread * torch.tensor(gp.alpha_.ravel()), view)
    scale = spread * float(np.std(gp.y_train_, ddof=len(centers) > 1))
    center = Node(source=replace(mean.rescaled(1.0, shift), scale=scale)) + formula

    def variance() -> Node:
        is_linear = any(product.monomial for product in products)
        if is_linear or not products or len(centers) > MAX_POINTS:
            raise no_variance(
                f"a model of {len(centers):,} points with the kernel {gp.kernel_}"
            )
        return spread**2 * Node(source=conditioned(kernel, view, torch.tensor(gp.L_)))

    def predict(x: Tensor, wants_variance: bool) -> Tensor:
        own = regressor.variances if wants_variance else regressor.means
        return torch.tensor(own(x.numpy()))

    name, output = type(regressor.estimator).__name__, Output(center, variance)
    return ExternalModel(name, view.dim, output, centers.dtype, centers.device, predict)


def _expand(kernel: Any, dim: int) -> list[Product]:
    """Return products that add up to a kernel's values between queries and the data."""
    kind, what = type(kernel), f"The kernel {kernel}"
    KERNELS.check(kernel, what)
    if kind is kernels.Sum:
        return _expand(kernel.k1, dim) + _expand(kernel.k2, dim)
    if kind is kernels.Product:
        return multiplied([_expand(kernel.k1, dim), _expand(kernel.k2, dim)], what)
    if kind is kernels.Exponentiation and kernel.exponent in range(1, 9):
        return multiplied([_expand(kernel.kernel, dim)] * int(kernel.exponent), what)
    if kind is kernels.WhiteKernel:
        return []
    if kind is kernels.ConstantKernel:
        return [Product(float(kernel.constant_value))]
    if kind is kernels.DotProduct:
        linear = (Product(monomial=(index,)) for index in range(dim))
        return [Product(float(kernel.sigma_0) ** 2), *linear]
    # Of a distance in several features, it is no covariance at all.
    if kind is kernels.ExpSineSquared and dim == 1:
        axis = 0, float(kernel.periodicity), float(kernel.length_scale) ** -2
        return [Product(stationary=(Stationary.periodic([axis]),))]
    if kind is kernels.RationalQuadratic:
        profile: Any = RationalQuadratic.of(float(kernel.alpha))
    elif kind is kernels.RBF or (kind is kernels.Matern and kernel.nu in _MATERN):
        profile = _MATERN[getattr(kernel, "nu", math.inf)]
    else:
        raise refusal(what, kernel, KERNELS.advice)
    precisions = np.broadcast_to(np.ravel(kernel.length_scale).astype(float) ** -2, dim)
    return [
        Product(stationary=(Stationary(profile, dict(enumerate(precisions.tolist()))),))
    ]

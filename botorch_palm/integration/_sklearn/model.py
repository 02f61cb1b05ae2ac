"""From scikit-learn's Gaussian process to an output."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from sklearn.gaussian_process import kernels
from torch import Tensor

from botorch_palm._conversion.converted import ExternalModel
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.variances import MAX_POINTS
from botorch_palm._conversion.variances import refusal as no_variance
from botorch_palm._formula.node import Node, as_node, column, total
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Mean
from botorch_palm._problem.profiles import (
    MATERN12,
    MATERN32,
    MATERN52,
    RBF,
    RationalQuadratic,
)
from botorch_palm._problem.variance import Observations, Variance
from botorch_palm._problem.warping import Warping
from botorch_palm.integration._allow_list import AllowList, refusal
from botorch_palm.integration._sklearn.pipeline import Regressor

KERNELS = AllowList(
    kernels.Kernel,
    [
        *(kernels.Sum, kernels.Product, kernels.Exponentiation),
        *(kernels.ConstantKernel, kernels.WhiteKernel, kernels.DotProduct),
        *(kernels.RBF, kernels.Matern, kernels.RationalQuadratic),
    ],
    ["CompoundKernel", "ExpSineSquared", "PairwiseKernel"],
    "Use sums, products and powers from 1 to 8 of constant, RBF, Matérn (ν of 0.5, 1.5 or "
    "2.5), rational quadratic, dot-product and white kernels.",
)
_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52, math.inf: RBF}
_MAX_PIECES = 2000


@dataclass(frozen=True)
class _Piece:
    """`scale`, times `z[j] * z'[j]` for each `j` of `monomial`, times the factors."""

    scale: float
    monomial: tuple[int, ...] = ()
    factors: tuple[Factor, ...] = ()

    def __mul__(self, other: _Piece) -> _Piece:
        factors = self.factors + other.factors
        gaussians = [factor for factor in factors if factor.profile == RBF]
        if len(gaussians) > 1:
            lengthscale = torch.stack([f.lengthscale**-2 for f in gaussians]).sum(0).rsqrt()
            others = (factor for factor in factors if factor.profile != RBF)
            factors = (replace(gaussians[0], lengthscale=lengthscale), *others)
        return _Piece(
            self.scale * other.scale, tuple(sorted(self.monomial + other.monomial)), factors
        )


def convert(regressor: Regressor) -> ExternalModel:
    """Convert a regressor's prediction, as a function of its raw features."""
    gp = regressor.gp
    centers = torch.tensor(np.asarray(gp.X_train_, dtype=float))
    dim = centers.shape[1]
    spread = float(np.ravel(gp._y_train_std)[0])
    shift = float(np.ravel(gp._y_train_mean)[0])
    offset, coefficient = map(torch.tensor, regressor.scaling())
    pieces = _expand(gp.kernel_, centers)

    def component(piece: _Piece, weights: Tensor) -> Component:
        factors = tuple(
            replace(
                f,
                centers=offset + coefficient * centers,
                lengthscale=coefficient.abs() * f.lengthscale,
            )
            for f in piece.factors
        )
        return Component(
            piece.scale * weights,
            factors,
            warpings=tuple((c, Warping()) for c in range(dim)),
        )

    components: dict[tuple[int, ...], list[Component]] = defaultdict(list, {(): []})
    alpha = spread * torch.tensor(gp.alpha_.ravel())
    for piece in pieces:
        components[piece.monomial].append(
            component(piece, alpha * centers[:, list(piece.monomial)].prod(-1))
        )
    scale, summands = spread * float(np.std(gp.y_train_, ddof=len(centers) > 1)), []
    for monomial, own in components.items():
        mean = Mean(
            dim,
            0.0 if monomial else shift,
            tuple(own),
            (),
            0.0 if monomial else scale,
            centers.dtype,
            centers.device,
        )
        # A constant multiple of a column keeps the whole a sum of kernels and ramps.
        node = (
            Node(source=mean)
            if not monomial or any(t.factors for t in own)
            else as_node(float(mean(centers[:1])))
        )
        inputs = ((column(j) - float(offset[j])) / float(coefficient[j]) for j in monomial)
        summands.append(reduce(Node.__mul__, inputs, node))

    def variance() -> Node:
        if len(components) > 1 or not pieces or len(centers) > MAX_POINTS:
            raise no_variance(
                f"a model of {len(centers):,} points with the kernel {gp.kernel_}"
            )
        ones = centers.new_ones(1)
        own = tuple(component(piece, ones) for piece in pieces)
        gram = torch.stack(
            [
                Component(p.scale * ones, p.factors)
                .summands(centers)
                .expand(-1, len(centers))
                for p in pieces
            ]
        ).sum(0)
        observations = Observations.of(gram, torch.tensor(gp.L_), own, dim)
        if observations is None:
            raise no_variance("a model with no noise and a singular kernel matrix")
        own = tuple(replace(t, weights=t.weights.expand(len(centers))) for t in own)
        return spread**2 * Node(source=Variance(own, observations))

    def predict(x: Tensor, wants_variance: bool) -> Tensor:
        own = regressor.variances if wants_variance else regressor.means
        return torch.tensor(own(x.numpy()))

    name = type(regressor.estimator).__name__
    return ExternalModel(
        name, dim, Output(total(summands), variance), centers.dtype, centers.device, predict
    )


def _expand(kernel: Any, centers: Tensor) -> list[_Piece]:
    """Return pieces that add up to a kernel's values between queries and the data."""
    kind, dim, what = type(kernel), centers.shape[1], f"The kernel {kernel}"
    KERNELS.check(kernel, what)
    if kind is kernels.Sum:
        return _expand(kernel.k1, centers) + _expand(kernel.k2, centers)
    if kind is kernels.Product or (
        kind is kernels.Exponentiation and kernel.exponent in range(1, 9)
    ):
        operands = (
            [kernel.k1, kernel.k2]
            if kind is kernels.Product
            else [kernel.kernel] * int(kernel.exponent)
        )
        children = [_expand(operand, centers) for operand in operands]
        if math.prod(map(len, children)) > _MAX_PIECES:
            raise refusal(what, kernel, f"It expands to over {_MAX_PIECES:,} terms.")
        return [reduce(_Piece.__mul__, pieces) for pieces in itertools.product(*children)]
    if kind is kernels.WhiteKernel:
        return []
    if kind is kernels.ConstantKernel:
        return [_Piece(float(kernel.constant_value))]
    if kind is kernels.DotProduct:
        return [
            _Piece(float(kernel.sigma_0) ** 2),
            *(_Piece(1.0, (j,)) for j in range(dim)),
        ]
    if kind is kernels.RationalQuadratic:
        profile: Any = RationalQuadratic.of(float(kernel.alpha))
    elif kind is kernels.RBF or (kind is kernels.Matern and kernel.nu in _MATERN):
        profile = _MATERN[getattr(kernel, "nu", math.inf)]
    else:
        raise refusal(what, kernel, KERNELS.advice)
    lengthscale = centers.new_tensor(np.ravel(kernel.length_scale).tolist()).expand(dim)
    return [_Piece(1.0, (), (Factor(profile, tuple(range(dim)), centers, lengthscale),))]

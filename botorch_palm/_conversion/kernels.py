"""From a GPyTorch kernel to a sum of products of factors and switches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.kernels import (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels
from torch import Tensor

from botorch_palm._conversion.features import Monotone, Opaque
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.view import View
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Switch, Term
from botorch_palm._problem.profiles import MATERN12, MATERN32, MATERN52, RBF, Profile

_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}
# Kernels over categories, tasks and fidelities, which are meant to be held fixed.
_SWITCHES = (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    PositiveIndexKernel,
    kernels.IndexKernel,
)


@dataclass(frozen=True)
class _Stationary:
    """A profile, and the inverse squared lengthscale of each kernel input it sees."""

    profile: Profile
    precisions: dict[int, float]


@dataclass(frozen=True)
class _Product:
    scale: float = 1.0
    stationary: tuple[_Stationary, ...] = ()
    switches: tuple[Switch, ...] = ()

    def __mul__(self, other: _Product) -> _Product:
        return _Product(
            self.scale * other.scale,
            self.stationary + other.stationary,
            self.switches + other.switches,
        )


def kernel_terms(kernel: Any, view: View) -> list[Term]:
    """Return terms that add up to the kernel. Their weights are one number each."""
    inputs = _active(kernel, list(range(len(view.features))))
    return [_term(piece, view) for piece in _expand(kernel, inputs, view)]


def _active(kernel: Any, inputs: list[int]) -> list[int]:
    if kernel.active_dims is None:
        return inputs
    return [inputs[index] for index in kernel.active_dims.reshape(-1).tolist()]


def _expand(kernel: Any, inputs: list[int], view: View) -> list[_Product]:
    """Expand `kernel.forward`, whose own `active_dims` have given these inputs."""
    kind = type(kernel)
    if kind is kernels.ScaleKernel:
        scale = _Product(float(pick(kernel.outputscale, view.member, 0)))
        return [scale * piece for piece in _expand(kernel.base_kernel, inputs, view)]
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        children = [_expand(k, _active(k, inputs), view) for k in kernel.kernels]
        if kind is kernels.AdditiveKernel:
            return [piece for child in children for piece in child]
        return [reduce(_Product.__mul__, pieces) for pieces in product(*children)]
    if kind in (kernels.RBFKernel, kernels.MaternKernel):
        profile = RBF if kind is kernels.RBFKernel else _MATERN[kernel.nu]
        lengthscale = pick(kernel.lengthscale, view.member, 1).expand(len(inputs))
        precisions = _summed(zip(inputs, (lengthscale**-2).tolist(), strict=True))
        return [_Product(stationary=(_Stationary(profile, precisions),))]
    if kind is kernels.ConstantKernel:
        return [_Product(float(pick(kernel.constant, view.member, 0)))]
    if kind is LinearTruncatedFidelityKernel:
        return _expand_fidelity(kernel, inputs, view)
    switch = Switch(
        kind.__name__,
        view.columns_of(inputs),
        partial(_kernel_values, kernel, inputs, view),
        foreign=kind not in _SWITCHES,
    )
    if switch.foreign and len(switch.columns) == view.dim:
        raise UnsupportedError(switch.refusal)
    return [_Product(switches=(switch,))]


def _expand_fidelity(kernel: Any, inputs: list[int], view: View) -> list[_Product]:
    """The kernel is `unbiased(x) + bias(fidelities) * biased(x)`."""
    fidelities = [inputs[index] for index in kernel.fidelity_dims]
    others = [index for index in inputs if index not in fidelities]
    unbiased, biased = (
        _expand(child, _active(child, others), view)
        for child in (kernel.covar_module_unbiased, kernel.covar_module_biased)
    )
    values = partial(_fidelity_bias, kernel, inputs, view)
    switch = Switch(type(kernel).__name__, view.columns_of(fidelities), values)
    return unbiased + [_Product(switches=(switch,)) * piece for piece in biased]


def _kernel_values(kernel: Any, inputs: list[int], view: View, x: Tensor) -> Tensor:
    left, right = (view.indexed(z)[..., inputs] for z in (view.run(x), view.centers))
    return _forward(kernel, left, right, view.member)


def _fidelity_bias(kernel: Any, inputs: list[int], view: View, x: Tensor) -> Tensor:
    """Where the other columns agree, the kernel is `unbiased(0) + bias * biased(0)`."""
    left, right = (z[..., inputs] for z in (view.run(x), view.centers))
    mask = torch.zeros(len(inputs), dtype=torch.bool, device=x.device)
    mask[kernel.fidelity_dims] = True
    origin = left.new_zeros(1, int((~mask).sum()))
    unbiased, biased = (
        pick(child(origin).to_dense(), view.member, 2)
        for child in (kernel.covar_module_unbiased, kernel.covar_module_biased)
    )
    return (_forward(kernel, left * mask, right * mask, view.member) - unbiased) / biased


def _forward(kernel: Any, left: Tensor, right: Tensor, member: int) -> Tensor:
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2], kernel.batch_shape)
    left, right = (z.expand(*batch, *z.shape[-2:]) for z in (left, right))
    return pick(kernel.forward(left, right).to_dense(), member, 2)


def _summed(pairs: Any) -> dict[int, float]:
    total: dict[int, float] = {}
    for index, precision in pairs:
        total[index] = total.get(index, 0.0) + precision
    return total


def _term(piece: _Product, view: View) -> Term:
    """Merge the RBF factors into one, and move all factors into the user's columns."""
    merged = _summed(
        pair for s in piece.stationary if s.profile == RBF for pair in s.precisions.items()
    )
    stationary = [s for s in piece.stationary if s.profile != RBF]
    for kind in (Monotone, Opaque):
        some = {i: p for i, p in merged.items() if isinstance(view.features[i], kind)}
        stationary += [_Stationary(RBF, some)] if some else []

    term = Term(view.own_centers.new_tensor([piece.scale]), switches=piece.switches)
    for one in stationary:
        seen = [view.features[index] for index in one.precisions]
        opaque = [feature for feature in seen if isinstance(feature, Opaque)]
        if len(opaque) == len(seen):
            columns = view.columns_of(list(one.precisions))
            values = partial(_stationary_values, one, view)
            switch = Switch(opaque[0].name, columns, values, foreign=True)
            term = replace(term, switches=(*term.switches, switch))
        elif opaque:
            raise UnsupportedError(
                f"A Matérn kernel that sees both continuous inputs and the output of "
                f"{opaque[0].name} is not supported. Drop the transform, and pass "
                "discrete_dims or fixed_features_list instead."
            )
        else:
            term = _with_factor(term, one, view)
    return term


def _stationary_values(stationary: _Stationary, view: View, x: Tensor) -> Tensor:
    inputs = list(stationary.precisions)
    lengthscale = x.new_tensor(list(stationary.precisions.values())).rsqrt()
    factor = Factor(stationary.profile, (), view.own_centers[:, inputs], lengthscale)
    return factor.profile(factor.sq_dist(pick(view.run(x), view.member, 2)[:, inputs]))


def _with_factor(term: Term, stationary: _Stationary, view: View) -> Term:
    """Add a factor, with the inputs' last affine maps folded into it."""
    inputs = sorted(stationary.precisions, key=lambda index: view.features[index].columns)
    features = [f for i in inputs if isinstance(f := view.features[i], Monotone)]
    offset, coefficient, precision = view.own_centers.new_tensor(
        [
            [feature.affine.offset for feature in features],
            [feature.affine.coefficient for feature in features],
            [stationary.precisions[index] for index in inputs],
        ]
    )
    factor = Factor(
        stationary.profile,
        tuple(feature.column for feature in features),
        offset.addcmul(view.own_centers[:, inputs], coefficient),
        coefficient.abs() * precision.rsqrt(),
    )
    warpings = dict(term.warpings) | {f.column: f.warping for f in features}
    return replace(term, factors=(*term.factors, factor), warpings=tuple(warpings.items()))

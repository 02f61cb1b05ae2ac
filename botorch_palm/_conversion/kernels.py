"""From a GPyTorch kernel to a sum of products of factors and switches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError, UnsupportedError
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
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.view import View
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Switch
from botorch_palm._problem.profiles import (
    MATERN12,
    MATERN32,
    MATERN52,
    RBF,
    Profile,
    RationalQuadratic,
)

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
    # Each input's variance, if the one switch is a linear kernel.
    linear: tuple[tuple[int, float], ...] = ()

    def __mul__(self, other: _Product) -> _Product:
        return _Product(
            self.scale * other.scale,
            self.stationary + other.stationary,
            self.switches + other.switches,
            self.linear + other.linear,
        )


class Expansion(NamedTuple):
    """A sum of terms, and of `variance * z[input] * z'[input]` for each linear pair."""

    components: list[Component]
    linear: list[tuple[int, float]]


def expand(kernel: Any, view: View) -> Expansion:
    """Expand a kernel. Each term's weights are one number."""
    expansion = Expansion([], [])
    for piece in _expand(kernel, _active(kernel, list(range(len(view.features)))), view):
        if piece.linear and len(piece.switches) == 1 and not piece.stationary:
            expansion.linear.extend(
                (i, piece.scale * variance) for i, variance in piece.linear
            )
        else:
            expansion.components.append(_component(piece, view))
    return expansion


def _active(kernel: Any, inputs: list[int]) -> list[int]:
    if kernel.active_dims is None:
        return inputs
    indices = kernel.active_dims.reshape(-1).tolist()
    if max(indices) >= len(inputs):
        raise _deep(kernel, max(indices) + 1, inputs)
    return [inputs[index] for index in indices]


def _per_input(kernel: Any, values: Tensor, inputs: list[int], view: View) -> Tensor:
    own = pick(values, view.member, 1)
    if len(own) not in (1, len(inputs)):
        raise _deep(kernel, len(own), inputs)
    return own.expand(len(inputs))


def _deep(kernel: Any, count: int, inputs: list[int]) -> UnsupportedError:
    return UnsupportedError(
        f"The model's {type(kernel).__name__} takes {count} features, but would get "
        f"{len(inputs)} inputs, so forward() computes features of its own. A deep kernel "
        "is not supported. Use optimize_acqf, which gives no proof."
    )


def _profile(kernel: Any, member: int) -> Profile:
    if type(kernel) is kernels.RQKernel:
        return RationalQuadratic.of(float(pick(kernel.alpha, member, 1)))
    return RBF if type(kernel) is kernels.RBFKernel else _MATERN[kernel.nu]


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
    if kind in (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel):
        profile = _profile(kernel, view.member)
        lengthscale = _per_input(kernel, kernel.lengthscale, inputs, view)
        if not ((lengthscale > 1e-150) & (lengthscale < 1e150) | lengthscale.isinf()).all():
            raise InputDataError(
                f"The model's lengthscale {lengthscale.tolist()} overflows when squared. "
                "Normalise the inputs, and fit it again."
            )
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
    if kind is kernels.LinearKernel:
        variances = _per_input(kernel, kernel.variance, inputs, view).tolist()
        return [
            _Product(switches=(switch,), linear=tuple(zip(inputs, variances, strict=True)))
        ]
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


@using_gpytorch()
def _kernel_values(kernel: Any, inputs: list[int], view: View, x: Tensor) -> Tensor:
    left, right = (view.indexed(z)[..., inputs] for z in (view.run(x), view.centers))
    return _forward(kernel, left, right, view.member)


@using_gpytorch()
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
    dtype = next(kernel.parameters(), left).dtype
    left, right = (z.to(dtype).expand(*batch, *z.shape[-2:]) for z in (left, right))
    return pick(kernel.forward(left, right).to_dense(), member, 2)


def _summed(pairs: Any) -> dict[int, float]:
    total: dict[int, float] = {}
    for index, precision in pairs:
        total[index] = total.get(index, 0.0) + precision
    return total


def _component(piece: _Product, view: View) -> Component:
    """Merge the RBF factors into one, and move all factors into the user's columns."""
    merged = _summed(
        pair for s in piece.stationary if s.profile == RBF for pair in s.precisions.items()
    )
    stationary = [s for s in piece.stationary if s.profile != RBF]
    for kind in (Monotone, Opaque):
        some = {i: p for i, p in merged.items() if isinstance(view.features[i], kind)}
        stationary += [_Stationary(RBF, some)] if some else []

    component = Component(
        view.own_centers.new_tensor([piece.scale]), switches=piece.switches
    )
    for one in stationary:
        opaque, monotone = (
            _Stationary(
                one.profile,
                {
                    i: p
                    for i, p in one.precisions.items()
                    if isinstance(view.features[i], kind)
                },
            )
            for kind in (Opaque, Monotone)
        )
        if opaque.precisions:
            encoded = view.features[next(iter(opaque.precisions))]
            assert isinstance(encoded, Opaque)
            values = _encoded_sq_dist if monotone.precisions else _stationary_values
            columns = view.columns_of(list(opaque.precisions))
            switch = Switch(
                encoded.name, columns, partial(values, opaque, view), foreign=True
            )
            if monotone.precisions:
                component = replace(
                    component, lifts=(*component.lifts, (len(component.factors), switch))
                )
            else:
                component = replace(component, switches=(*component.switches, switch))
        if monotone.precisions:
            component = _with_factor(component, monotone, view)
    return component


def _encoded_sq_dist(stationary: _Stationary, view: View, x: Tensor) -> Tensor:
    inputs = list(stationary.precisions)
    lengthscale = x.new_tensor(list(stationary.precisions.values())).rsqrt()
    queries = pick(view.indexed(view.run(x)), view.member, 2)[:, inputs]
    centers = view.indexed(view.own_centers)[:, inputs]
    # A fingerprint has thousands of columns, but few molecules to compare.
    queries, rows = queries.unique(dim=0, return_inverse=True)
    factor = Factor(stationary.profile, (), centers, lengthscale)
    if len(queries) < len(inputs):
        return torch.cat([factor.sq_dist(query[None]) for query in queries])[rows]
    return factor.sq_dist(queries)[rows]


def _stationary_values(stationary: _Stationary, view: View, x: Tensor) -> Tensor:
    return stationary.profile(_encoded_sq_dist(stationary, view, x))


def _with_factor(component: Component, stationary: _Stationary, view: View) -> Component:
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
    warpings = dict(component.warpings) | {f.column: f.warping for f in features}
    return replace(
        component, factors=(*component.factors, factor), warpings=tuple(warpings.items())
    )

"""A posterior mean in the user's units, before a search space is chosen."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_palm._problem.factor import Factor
from botorch_palm._problem.features import Features, Waves
from botorch_palm._problem.warping import Warping

_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True)
class Switch:
    """A multiplier of weights that is known only by its values, like a task kernel.

    Attributes:
        name: What to call it in an error message.
        columns: The columns that it sees. A search must fix or enumerate them.
        multiplier: From `n x d` points in the user's units to `n x N` or `n x 1`.
        foreign: Whether it is a switch only for want of a bound, like a cosine kernel.
    """

    name: str
    columns: tuple[int, ...]
    multiplier: Callable[[Tensor], Tensor]
    foreign: bool = False

    @property
    def refusal(self) -> str:
        advice = (
            f"Give columns {list(self.columns)} in fixed_features, fixed_features_list, "
            "cat_dims or discrete_dims."
        )
        if self.foreign:
            advice += (
                " What can vary is RBF, Matérn, rational quadratic, periodic, linear and "
                "polynomial kernels, and their sums and products."
            )
        return f"{self.name} is not supported on columns that vary continuously. {advice}"


@dataclass(frozen=True)
class Component:
    """`sum_i weights_i * product of switches(x)_i * product of factors(x)_i`.

    Attributes:
        weights: `N`.
        factors: Kernels, on columns that have been through `warpings`.
        switches: Multipliers, on raw columns.
        warpings: The monotone map of each column that a factor sees.
        lifts: For some factors, by position, what encoded categories add to the squared
            distances.
        features: If there are any, the factors' columns are these and not the user's.
    """

    weights: Tensor
    factors: tuple[Factor, ...] = ()
    switches: tuple[Switch, ...] = ()
    warpings: tuple[tuple[int, Warping], ...] = ()
    lifts: tuple[tuple[int, Switch], ...] = ()
    features: Features | None = None

    @property
    def count(self) -> int:
        return len(self.factors[0].centers) if self.factors else len(self.weights)

    @property
    def all_switches(self) -> list[Switch]:
        return [*self.switches, *(lift for _, lift in self.lifts)]

    def weights_at(self, x: Tensor) -> Tensor:
        """Return the `n x N` weights at `n x d` points, or `1 x N` if they are equal."""
        weights = self.weights[None]
        for switch in self.switches:
            weights = weights * switch.multiplier(x)
        return weights

    def inputs(self, x: Tensor) -> Tensor:
        """Return the columns that the factors choose from, at `n x d` points."""
        return warp(x, self.warpings) if self.features is None else self.features(x)

    def sq_dists(self, x: Tensor) -> list[Tensor]:
        """Return each factor's `n x N` squared distances."""
        inputs = self.inputs(x)
        sq_dists = [factor.sq_dist(factor.select(inputs)) for factor in self.factors]
        for index, lift in self.lifts:
            sq_dists[index] += lift.multiplier(x)
        return sq_dists

    def summands(self, x: Tensor) -> Tensor:
        """Return the `n x N` numbers whose row sums are the term's values."""
        summands = self.weights_at(x).expand(x.shape[0], -1)
        for factor, sq_dist in zip(self.factors, self.sq_dists(x), strict=True):
            summands = summands * factor.profile(sq_dist)
        return summands


Term = Component  # Its name in pickles of format 1.


@dataclass(frozen=True)
class Ramp:
    """`slope * warping(x[column])`: one column's share of a linear prior mean."""

    column: int
    slope: float
    warping: Warping


@dataclass(frozen=True)
class Mean:
    """`offset + sum of ramps + sum of components + sum of waves`.

    Attributes:
        dim: The number of input columns.
        offset: The constant.
        components: The kernel sums.
        ramps: The linear part.
        scale: The outcome's typical variation, or zero if there is none to go by.
        dtype: The model's own precision, in which results are given.
        device: Where its tensors are.
        waves: The sums of cosines in a sample path.
    """

    dim: int
    offset: float
    components: tuple[Component, ...]
    ramps: tuple[Ramp, ...]
    scale: float
    dtype: torch.dtype
    device: torch.device
    waves: tuple[Waves, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 call the components `terms`."""
        vars(self).update(
            {"components" if k == "terms" else k: v for k, v in state.items()}
        )

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate `n x d` float64 points."""
        lengths = [len(component.weights) for component in self.components]
        lengths += [len(waves.phases) for waves in self.waves]
        step = max(2, _BLOCK_ENTRIES // max(lengths, default=1))
        if x.shape[0] > step:
            return torch.cat([self(block) for block in x.split(step)])
        total = x.new_zeros(x.shape[0])
        for component in self.components:
            total += component.summands(x).sum(-1)
        for ramp in self.ramps:
            total += ramp.slope * ramp.warping.forward(x[:, ramp.column])
        for waves in self.waves:
            total += waves(x)
        return total + self.offset

    @property
    def switches(self) -> list[Switch]:
        return [
            switch for component in self.components for switch in component.all_switches
        ]

    @property
    def warpings(self) -> set[tuple[int, Warping]]:
        """Every column that a factor or ramp sees, with each map it is seen through."""
        pairs = {pair for component in self.components for pair in component.warpings}
        pairs |= {pair for waves in self.waves for pair in waves.features.warpings}
        return pairs | {(ramp.column, ramp.warping) for ramp in self.ramps}

    @property
    def features(self) -> list[Features]:
        parts: list[Component | Waves] = [*self.components, *self.waves]
        return [part.features for part in parts if part.features is not None]

    @property
    def is_constant(self) -> bool:
        varies = any(t.factors or t.switches for t in self.components)
        return not (varies or self.ramps or self.waves)

    @property
    def constant(self) -> float:
        """Its value if it `is_constant`, rounded only once however much cancels."""
        weights = (w for component in self.components for w in component.weights.tolist())
        return math.fsum([self.offset, *weights])

    def rescaled(self, multiplier: float, shift: float = 0.0) -> Mean:
        """Return `multiplier * self + shift`."""
        if multiplier == 1 and shift == 0:
            return self
        return replace(
            self,
            offset=multiplier * self.offset + shift,
            components=tuple(
                replace(t, weights=t.weights * multiplier) for t in self.components
            ),
            ramps=tuple(replace(r, slope=r.slope * multiplier) for r in self.ramps),
            scale=abs(multiplier) * self.scale,
            waves=tuple(waves.rescaled(multiplier) for waves in self.waves),
        )


def combine(means: Sequence[Mean], weights: Sequence[float], shift: float = 0.0) -> Mean:
    """Return `shift + sum_j weights_j * means_j`, with scales added in quadrature."""
    used = [mean.rescaled(w) for mean, w in zip(means, weights, strict=True) if w != 0]
    return replace(
        means[0],
        offset=shift + sum(mean.offset for mean in used),
        components=merged([component for mean in used for component in mean.components]),
        ramps=tuple(ramp for mean in used for ramp in mean.ramps),
        scale=math.hypot(*(mean.scale for mean in used)),
        waves=tuple(waves for mean in used for waves in mean.waves),
    )


def merged(components: Sequence[Component]) -> tuple[Component, ...]:
    """Join the sums of one kernel around different centres, so that they share a bound."""
    groups: dict[Hashable, list[Component]] = defaultdict(list)
    for index, own in enumerate(components):
        kernels = tuple(
            (f.profile, f.columns, *f.lengthscale.tolist(), f.height is None)
            for f in own.factors
        )
        is_alone = own.all_switches or not kernels
        groups[index if is_alone else (kernels, own.warpings, own.features)].append(own)
    return tuple(map(_joined, groups.values()))


def _joined(components: list[Component]) -> Component:
    if len(components) == 1:
        return components[0]
    factors = []
    for same in zip(*(component.factors for component in components), strict=True):
        heights = [factor.height for factor in same if factor.height is not None]
        centers = torch.cat([factor.centers for factor in same])
        height = torch.cat(heights) if heights else None
        factors.append(replace(same[0], centers=centers, height=height))
    weights = torch.cat([component.weights for component in components])
    return replace(components[0], weights=weights, factors=tuple(factors))


def warp(x: Tensor, warpings: Iterable[tuple[int, Warping]]) -> Tensor:
    """Apply each column's map to `... x d` points."""
    nonlinear = [(column, warping) for column, warping in warpings if warping.steps]
    warped = x.clone() if nonlinear else x
    for column, warping in nonlinear:
        warped[..., column] = warping.forward(x[..., column])
    return warped


def require_finite(warpings: Iterable[tuple[int, Warping]], corners: Tensor) -> None:
    """Raise unless each column's map is defined at `... x d` corners."""
    for column, warping in warpings:
        if warping.steps and not warping.forward(corners[..., column]).isfinite().all():
            raise ValueError(
                f"The input transform is not finite on column {column}'s bounds. Under "
                "Log10, the lower bound must be positive."
            )

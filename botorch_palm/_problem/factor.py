"""One stationary kernel around a set of centres."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._problem.profiles import Profile

_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True)
class Factor:
    """The `N` functions `κ(|(x[columns] - centers_i) / lengthscale|² + height_i²)`.

    Attributes:
        profile: `κ`.
        columns: The `k` columns of `x` that the kernel sees, in increasing order.
        centers: `N x k`.
        lengthscale: `k`.
        height: `N` scaled distances in columns that are fixed or constant, if any.
        rows: If the heights depend on the case, they are `rows x N`, and this holds each
            case's row.
    """

    profile: Profile
    columns: tuple[int, ...]
    centers: Tensor
    lengthscale: Tensor
    height: Tensor | None = None
    rows: Tensor | None = None

    def take(self, terms: Tensor) -> Factor:
        height = None if self.height is None else self.height[..., terms]
        return replace(self, centers=self.centers[terms], height=height)

    def select(self, x: Tensor) -> Tensor:
        """Return this factor's columns of `... x d` values."""
        return x if len(self.columns) == x.shape[-1] else x[..., list(self.columns)]

    @cached_property
    def by_column(self) -> Tensor:
        """The centres, as `k x N`."""
        return self.centers.T.contiguous()

    @cached_property
    def axes(self) -> list[tuple[Tensor, float]]:
        """For each column, the centres' `N` coordinates and the lengthscale."""
        return list(zip(self.by_column, self.lengthscale.tolist(), strict=True))

    @cached_property
    def origin(self) -> Tensor:
        return self.centers.amin(0) / 2 + self.centers.amax(0) / 2

    @cached_property
    def scaled(self) -> Tensor:
        """The centres in lengthscales from the origin, `N x k`."""
        return (self.centers - self.origin) / self.lengthscale

    @cached_property
    def extent(self) -> Tensor:
        """The largest size of each column of `scaled`."""
        return self.scaled.abs().amax(0)

    def base_sq_dist(
        self, count: int, terms: slice = slice(None), case: Tensor | None = None
    ) -> Tensor:
        """Return, `count` times, what the fixed columns add to each term's distance."""
        if self.height is None:
            return self.centers.new_zeros(count, self.centers[terms].shape[0])
        if self.rows is None:
            return self.height[terms].square().repeat(count, 1)
        assert case is not None
        return self.height[:, terms][self.rows[case]].square_()

    def sq_dist(self, x: Tensor, case: Tensor | None = None) -> Tensor:
        """Return the `n x N` squared distances of `n x k` points.

        Differences are taken first and in the caller's units, so the relative error is
        at most `gamma(k + 4)` however far from the origin the points lie.
        """
        if x.shape[0] == 1:
            total = ((x - self.centers) / self.lengthscale).square_().sum(-1)[None]
            return (
                total
                if self.height is None
                else total.add_(self.base_sq_dist(1, case=case))
            )
        total = self.base_sq_dist(x.shape[0], case=case)
        step = torch.empty_like(total)
        for column, (centers, scale) in zip(x.split(1, -1), self.axes, strict=True):
            add_square(total, torch.sub(column, centers, out=step), scale)
        return total

    def pairwise_sq_dist(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield the squared distances between centres, a block of rows at a time."""
        assert self.rows is None
        flat = replace(self, height=None)
        count = self.centers.shape[0]
        step = max(1, _BLOCK_ENTRIES // count)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            block = flat.sq_dist(self.centers[rows])
            if self.height is not None:
                block += (self.height[rows, None] - self.height).square_()
            yield rows, block


def add_square(total: Tensor, step: Tensor, scale: float) -> None:
    """Add `(step / scale)²`, in one pass unless that could overflow. `step` is spent."""
    if 1e-100 < scale < 1e100:
        total.addcmul_(step, step, value=scale**-2)
    else:
        total.add_(step.div_(scale).square_())

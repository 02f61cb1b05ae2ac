"""How one output, or one member of an ensemble, sees the user's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import ChainedInputTransform
from torch import Tensor

from botorch_palm._conversion.features import Feature, Monotone, Opaque, chain, transformed
from botorch_palm._conversion.members import pick
from botorch_palm._formula.node import Node
from botorch_palm._formula.tape import Run
from botorch_palm._problem.mean import Mean


@dataclass(frozen=True)
class Tasks:
    """A multi-task model's task column.

    Attributes:
        column: Its position among the model's inputs.
        known: The task values, in the order of the task kernel's rows.
        implied: The task, if the user's points leave that column out.
    """

    column: int
    known: tuple[int, ...]
    implied: int | None

    def indexed(self, z: Tensor) -> Tensor:
        """Replace task values by their rows in the task kernel."""
        matches = z[..., self.column, None].long() == z.new_tensor(self.known)
        if not matches.any(-1).all():
            raise ValueError(
                f"Column {self.column} is the task, and the model knows only the tasks "
                f"{list(self.known)}. Fix it to one of them."
            )
        z = z.clone()
        z[..., self.column] = matches.byte().argmax(-1).to(z)
        return z


@dataclass(frozen=True)
class View:
    """From the user's `dim` columns to the inputs of the kernel and the prior mean.

    Attributes:
        dim: The number of the user's columns.
        transform: The input transform, if any.
        tasks: The task column, if any.
        centers: `batch x N x D`, as the model holds them.
        member: The position in the model's batch.
        features: The `D` inputs.
        held: The user's columns that are fixed or discrete.
        copy: Which of a point's copies it sees, if the transform makes several.
    """

    dim: int
    transform: Any
    tasks: Tasks | None
    centers: Tensor
    member: int = 0
    features: Sequence[Feature] = ()
    held: frozenset[int] = frozenset()
    copy: int = 0

    def copies(self) -> list[View]:
        """Follow the transform, and return a view for each copy of a point."""
        columns: list[Feature] = [Monotone(column) for column in range(self.dim)]
        if self.tasks is not None and self.tasks.implied is not None:
            columns.insert(self.tasks.column, Opaque((), "the task"))
        copies = transformed(
            columns, self.transform, self.member, self.centers, self._after
        )
        if (count := len(copies[0])) != self.centers.shape[-1]:
            raise ValueError(
                f"From {self.dim} columns the kernel gets {count} inputs, but it was "
                f"trained on {self.centers.shape[-1]}. Check the shape of bounds."
            )
        if self.tasks is not None:  # The kernel and the prior mean get its index.
            for features in copies:
                task = features[self.tasks.column]
                features[self.tasks.column] = Opaque(task.columns, "the task")
        return [replace(self, features=own, copy=n) for n, own in enumerate(copies)]

    def through(self, link: Any) -> View:
        """Return the view behind a further transform, which the centres take too."""
        (features,) = transformed(
            [*self.features], link, self.member, self.centers, lambda *_: self.run_on
        )
        links = {} if self.transform is None else {"first": self.transform}
        whole = ChainedInputTransform(**links, last=link)
        return replace(self, transform=whole, centers=link(self.centers), features=features)

    def around(self, centers: Tensor) -> View:
        """Return the view from the kernel's own inputs, around other centres."""
        tasks = None if self.tasks is None else replace(self.tasks, implied=None)
        held = frozenset(i for i in range(len(self.features)) if self.holds([i]))
        return View(
            centers.shape[-1], None, tasks, centers, self.member, (), held
        ).copies()[0]

    @cached_property
    def blank(self) -> Mean:
        """The mean that is zero everywhere."""
        return Mean(self.dim, 0.0, (), (), 0.0, self.centers.dtype, self.centers.device)

    @cached_property
    def own_centers(self) -> Tensor:
        """This member's `N x D` centres in float64."""
        return pick(self.centers, self.member, 2)

    def columns_of(self, features: Sequence[int]) -> tuple[int, ...]:
        """Return the user's columns on which some kernel inputs depend."""
        return tuple(sorted({c for i in features for c in self.features[i].columns}))

    def holds(self, features: Sequence[int]) -> bool:
        """Say whether some kernel inputs depend only on held columns."""
        return self.held.issuperset(self.columns_of(features))

    def node(self, index: int) -> Node:
        """Return an input as a formula of the columns."""
        feature = self.features[index]
        if isinstance(feature, Opaque):
            raise UnsupportedError(
                f"A sample path of a model with {feature.name} is not supported. Use "
                "optimize_acqf, which gives no proof."
            )
        return feature.node

    def run(self, x: Tensor) -> Tensor:
        """Transform `n x d` points exactly as the model does, so categories match."""
        x = x[:, : self.dim].to(self.centers)
        if self.tasks is not None and self.tasks.implied is not None:
            task = torch.full_like(x[:, :1], self.tasks.implied)
            x = torch.cat([x[:, : self.tasks.column], task, x[:, self.tasks.column :]], -1)
        if self.transform is None:
            return x
        z = x
        for link in chain(self.transform):  # A `Warp` raises on NaN in any of its columns.
            z = link(z.nan_to_num(0.0, torch.inf, -torch.inf))
        return z.unflatten(-2, (len(x), -1))[..., self.copy, :]

    def run_on(self, columns: list[int], values: Tensor) -> Tensor:
        """Return this member's inputs, as far as they depend on some columns alone."""
        x = values.new_ones(len(values), self.dim)
        x[:, columns] = values
        return pick(self.run(x), self.member, 2).cpu()

    def _after(self, links: list[Any], copy: int) -> Run:
        first = ChainedInputTransform(**{str(n): link for n, link in enumerate(links)})
        return replace(self, transform=first, copy=copy).run_on

    def indexed(self, z: Tensor) -> Tensor:
        return z if self.tasks is None else self.tasks.indexed(z)

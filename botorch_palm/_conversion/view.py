"""How one output, or one member of an ensemble, sees the user's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_palm._conversion.features import Feature, Monotone, Opaque, transformed
from botorch_palm._conversion.members import pick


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
    """

    dim: int
    transform: Any
    tasks: Tasks | None
    centers: Tensor
    member: int

    @cached_property
    def features(self) -> list[Feature]:
        features: list[Feature] = [Monotone(column) for column in range(self.dim)]
        if self.tasks is not None and self.tasks.implied is not None:
            features.insert(self.tasks.column, Opaque((), "the task"))
        features = transformed(features, self.transform, self.member)
        if self.tasks is not None:  # The kernel and the prior mean get its index.
            task = features[self.tasks.column]
            features[self.tasks.column] = Opaque(task.columns, "the task")
        if len(features) != self.centers.shape[-1]:
            raise ValueError(
                f"From {self.dim} columns the kernel gets {len(features)} inputs, but it "
                f"was trained on {self.centers.shape[-1]}. Check the shape of bounds."
            )
        return features

    @cached_property
    def own_centers(self) -> Tensor:
        """This member's `N x D` centres in float64."""
        return pick(self.centers, self.member, 2)

    def columns_of(self, features: Sequence[int]) -> tuple[int, ...]:
        """Return the user's columns on which some kernel inputs depend."""
        return tuple(sorted({c for i in features for c in self.features[i].columns}))

    def run(self, x: Tensor) -> Tensor:
        """Transform `n x d` points exactly as the model does, so categories match."""
        x = x[:, : self.dim].to(self.centers)
        if self.tasks is not None and self.tasks.implied is not None:
            task = torch.full_like(x[:, :1], self.tasks.implied)
            x = torch.cat([x[:, : self.tasks.column], task, x[:, self.tasks.column :]], -1)
        return x if self.transform is None else self.transform(x)

    def indexed(self, z: Tensor) -> Tensor:
        return z if self.tasks is None else self.tasks.indexed(z)

"""Whether points obey the arguments that describe a space, read afresh as they were given.

This shares no code with `_arguments/`, so a misreading there does not pass here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from botorch_palm._decimals import FLOAT32_EPS, is_doubtful
from botorch_palm._numbers import as_float64
from botorch_palm._records import SpaceArguments

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Float32 numbers stand for nearby decimals, and a grid of them was rounded a few times.
_FLOAT32 = 4 * FLOAT32_EPS
_FLOAT64 = 1e-13


class StatedSpace:
    """The user's bounds, values, lists and constraint tuples.

    Args:
        arguments: They have been validated.
        reach: The largest size of each column, which sets the tolerances.
        dtype: The model's.

    Attributes:
        box: The `2 x d` bounds, which may be infinite.
        levels: Each discrete column's sorted values.
    """

    def __init__(self, arguments: SpaceArguments, reach: Array, dtype: torch.dtype) -> None:
        self._arguments, self._is_float32 = arguments, dtype != torch.float64
        self.box = np.array([[-np.inf], [np.inf]]).repeat(len(reach), 1)
        if arguments.bounds is not None:
            self.box = _array(arguments.bounds)
        self.levels = {
            int(column) % len(reach): np.unique(_array(values))
            for given in (arguments.discrete_dims, arguments.cat_dims)
            for column, values in (given or {}).items()
        }
        self._reach = np.maximum(
            reach, abs(np.nan_to_num(self.box, posinf=0, neginf=0)).max(0)
        )
        for column, levels in self.levels.items():
            self._reach[column] = max(self._reach[column], abs(levels).max())
        self._slack = _FLOAT32 * self._reach + 1e-300
        self._lists = [self._indexed(one) for one in self._alternatives()]
        self._rows = [*self._linear_rows()]

    def has_values(self, x: Array) -> Mask:
        """Say which `n x d` points keep to the bounds, the levels and the lists."""
        is_met = (np.maximum(self.box[0] - x, x - self.box[1]) <= self._slack).all(-1)
        for column, levels in self.levels.items():
            above = np.searchsorted(levels, x[:, column]).clip(max=len(levels) - 1)
            nearest = levels[np.stack([above, (above - 1).clip(min=0)])]
            is_met &= abs(nearest - x[:, column]).min(0) <= self._slack[column]
        for alternatives in self._lists:
            is_met &= np.any(
                [self._is_among(x, columns, rows) for columns, rows in alternatives], 0
            )
        return is_met

    def allows(self, points: Tensor, answers: Tensor) -> tuple[Mask, Mask]:
        """Say which `n x d` points are allowed within the tolerances, and which surely.

        A proof covers the points that miss a row by no more than its own `answers` do.
        """
        x = points.cpu().numpy()
        is_met = self.has_values(x)
        is_sure = ((self.box[0] <= x) & (x <= self.box[1])).all(-1)
        if self._arguments.X_avoid is not None:
            avoided = _array(self._arguments.X_avoid).reshape(-1, x.shape[1])
            given = avoided.astype(np.float32) if self._is_float32 else avoided
            exactly = {*map(tuple, given.tolist())}
            is_met &= np.array([tuple(point) not in exactly for point in x.tolist()])
            is_sure &= ~self._is_among(
                x, [*range(x.shape[1])], KDTree(avoided / self._slack)
            )
        for excess, tolerance, doubt in self._excesses(np.vstack([x, answers.cpu()])):
            doubt = np.broadcast_to(doubt, excess.shape)[: len(x)]
            excess, own = np.split(excess, [len(x)])
            covered = own.max(0, initial=0).clip(max=tolerance)
            is_met &= (excess <= tolerance + doubt).all(-1)
            is_sure &= (excess <= np.where(doubt > 0, -doubt, covered)).all(-1)
        return is_met, is_met & is_sure

    def _alternatives(self) -> Iterator[dict[tuple[int, ...], Any]]:
        """Yield lists, of which a point must match one row each, by their rows' columns."""
        arguments = self._arguments
        if arguments.choices is not None:
            yield {tuple(range(len(self._reach))): arguments.choices}
        for entries in (
            [arguments.fixed_features],
            arguments.fixed_features_list or [None],
        ):
            if all(entries):
                rows = defaultdict(list)
                for entry in entries:
                    rows[tuple(entry)].append([float(value) for value in entry.values()])
                yield {columns: np.array(values) for columns, values in rows.items()}

    def _indexed(self, rows: dict[tuple[int, ...], Any]) -> list[tuple[list[int], KDTree]]:
        return [
            (
                [*map(int, c)],
                KDTree(_array(values) / self._slack[[*c]], balanced_tree=False),
            )
            for c, values in rows.items()
        ]

    def _is_among(self, x: Array, columns: list[int], rows: KDTree) -> Mask:
        scaled = x[:, columns] / self._slack[columns]
        return rows.query(scaled, p=np.inf, distance_upper_bound=2)[0] <= 1

    def _linear_rows(self) -> Iterator[tuple[Array, bool]]:
        """Yield `m x (d + 1)` rows with `row·(x, -1) >= 0`, and whether `==` is meant."""
        arguments = self._arguments
        for given, is_equality in (
            (arguments.inequality_constraints, False),
            (arguments.equality_constraints, True),
        ):
            rows = np.zeros((len(given or ()), len(self._reach) + 1))
            for row, (indices, coefficients, rhs) in zip(rows, given or (), strict=True):
                columns = _array(indices).astype(int)
                columns = columns[:, 1] if columns.ndim == 2 else columns
                np.add.at(row[:-1], columns, _array(coefficients))
                row[-1] = _array(rhs).item()
            if len(rows):
                yield rows, is_equality

    def _excesses(self, x: Array) -> Iterator[tuple[Array, Any, Any]]:
        """Yield by how much points break some constraints, the tolerance and the doubt.

        The doubt is how far float32 numbers may be from the decimals that they stand for.
        """
        point, reach = np.column_stack([x, -np.ones(len(x))]), np.append(self._reach, 1)
        for rows, is_equality in self._rows:
            values, size = point @ rows.T, abs(rows) @ reach
            is_rounded = self._is_float32 | _is_doubtful(point)
            doubt = (is_rounded * reach) @ abs(rows).T + (
                abs(rows) * _is_doubtful(rows)
            ) @ reach
            least = abs(rows[:, :-1]).min(-1, initial=np.inf, where=rows[:, :-1] != 0)
            tolerance = 1e-8 * size.clip(max=least.clip(min=1)) + _FLOAT64 * size
            excess = abs(values) - 1e-15 * size if is_equality else -values
            yield excess, tolerance, _FLOAT32 * doubt + self._is_float32 * 1e-6 * size
        for indices, at_most, *rest in self._arguments.cardinality_constraints or ():
            sizes = abs(x[:, [*map(int, indices)]])
            yield (sizes != 0).sum(-1, keepdims=True) - at_most, 0, 0
            if rest and rest[0]:
                # The share by which the last column that must be large falls short.
                shares = np.sort(1 - sizes / _array(rest[1]).ravel())
                yield shares[:, [int(rest[0]) - 1]], 0, _FLOAT32


def _array(values: Any) -> Array:
    return as_float64(values, "").cpu().numpy()


def _is_doubtful(values: Array) -> Mask:
    return is_doubtful(torch.from_numpy(values)).numpy()

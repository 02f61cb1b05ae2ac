"""A campaign as the search takes it, put together by the names of the model's columns."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from numpy.typing import NDArray
from torch import Tensor

from botorch_palm._formula.node import affine_forms, column
from botorch_palm._formula.trace import trace

MAX_ROWS = 1_000_000


class Translation:
    """Collects the arguments of a search.

    Args:
        columns: The names, in the model's order.

    Attributes:
        index: Each name's position.
        objectives: For each objective, the keywords that state it.
    """

    def __init__(self, columns: Iterable[str]) -> None:
        names = list(columns)
        self.index = {name: index for index, name in enumerate(names)}
        if twice := [name for n, name in enumerate(names) if self.index[name] != n]:
            raise UnsupportedError(
                f"Several of the model's columns are called {twice[0]!r}. Rename a "
                "parameter."
            )
        self.objectives: list[dict[str, Any]] = []
        self._ends: dict[str, tuple[float, float]] = {}
        self._levels: dict[int, Any] = {}
        self._categories: dict[int, Any] = {}
        self._tables: list[tuple[list[str], Any]] = []
        # The constraints on inputs, by their keyword.
        self._constraints: dict[str, list[Any]] = defaultdict(list)
        self._limits: list[tuple[list[float], float]] = []
        self._curved_limits: list[Callable[[Tensor], Tensor]] = []

    def interval(self, name: str, lower: float, upper: float) -> None:
        self._ends[name] = lower, upper

    def levels(self, name: str, values: Any) -> None:
        values = np.asarray(values, dtype=float)
        self._levels[self.index[name]] = values
        self.interval(name, values.min(), values.max())

    def categories(self, name: str, codes: Any) -> None:
        """Allow a column only these values, whose order means nothing."""
        self.levels(name, codes)
        self._categories[self.index[name]] = self._levels.pop(self.index[name])

    def table(self, names: Sequence[str], rows: Any) -> None:
        """Allow some columns only these `n x len(names)` rows of values."""
        rows = np.asarray(rows, dtype=float)
        self._tables.append((list(names), rows))
        if len(rows):
            for name, values in zip(names, rows.T, strict=True):
                self.interval(name, values.min(), values.max())

    def linear(
        self, coefficients: Iterable[tuple[str, float]], operator: str, rhs: float
    ) -> None:
        """Require a weighted sum to be `<=`, `>=` or `=` the right-hand side."""
        sign, pairs = {"<=": -1, ">=": 1, "=": 1}[operator], list(coefficients)
        keyword = "equality_constraints" if operator == "=" else "inequality_constraints"
        indices = [self.index[name] for name, _ in pairs]
        self._constraints[keyword].append(
            (indices, [sign * c for _, c in pairs], sign * rhs)
        )

    def at_least_zero(self, function: Callable[[dict[str, Tensor]], Tensor]) -> None:
        """Require a torch function of `{column: value}` to be at least zero."""

        def constraint(x: Tensor) -> Tensor:
            return function({name: x[index] for name, index in self.index.items()})

        self._constraints["nonlinear_inequality_constraints"].append((constraint, True))

    def few(self, thresholds: Mapping[str, float], at_least: int, at_most: int) -> None:
        """Let `at_most` columns differ from zero, and make `at_least` reach thresholds."""
        indices = [self.index[name] for name in thresholds]
        self._constraints["cardinality_constraints"].append(
            (indices, at_most, at_least, [*thresholds.values()])
        )

    def limit(self, weights: Sequence[float], most: float) -> None:
        """Require a weighted sum of the model's outputs to be at most so much."""
        self._limits.append((list(weights), most))

    def curved_limit(self, excess: Callable[[Tensor], Tensor]) -> None:
        """Require a function of `... x m` means, written in torch, to be at most zero."""
        self._curved_limits.append(excess)

    def weigh(self, weights: Sequence[float], offset: float, maximize: bool) -> None:
        """Add an objective that is a weighted sum of the model's outputs."""
        row = torch.tensor(weights, dtype=torch.float64)
        transform = ScalarizedPosteriorTransform(row, offset)
        self.objectives.append({"posterior_transform": transform, "maximize": maximize})

    def optimize(
        self,
        objective: Callable[[Tensor, Tensor], Tensor],
        outputs: int,
        name: str,
        maximize: bool = True,
    ) -> None:
        """Add an objective that is a function of `... x outputs` means and the columns.

        If it is a weighted sum of the means, it is passed as one, which allows caution.
        """
        leaves = [column(index) for index in range(outputs + len(self.index))]
        means, inputs = leaves[:outputs], leaves[outputs:]
        examples = [
            (torch.ones(1, len(x), dtype=torch.float64), x) for x in (means, inputs)
        ]
        nodes = trace(objective, examples, name)
        form = affine_forms(nodes[0]).get(nodes[0]) if len(nodes) == 1 else None
        if form is None or any(form.get(leaf) for leaf in inputs):
            self.objectives.append(
                {"objective": lambda Y, X: objective(Y, X), "maximize": maximize}
            )
        else:
            weights = [float(form.get(leaf, 0)) for leaf in means]
            self.weigh(weights, float(form.get(None, 0)), maximize)

    def stacked(self, Y: Tensor, X: Tensor) -> Tensor:
        """Return all the objectives at `... x m` means and their columns, as `... x k`."""
        values = []
        for keywords in self.objectives:
            if (line := keywords.get("posterior_transform")) is None:
                values.append(keywords["objective"](Y, X).reshape(Y.shape[:-1]))
            else:
                values.append(Y @ Y.new_tensor(line.weights.tolist()) + line.offset)
        return torch.stack(values, -1)

    def extremes(self, box: NDArray[Any]) -> Iterator[tuple[list[int], NDArray[Any]]]:
        """Yield each group of columns that varies in a `2 x d` box, with rows of values.

        Those are a range's two ends, and all the categories or the rows of a table.
        """
        # The box is in the model's dtype, which may have rounded it inward.
        slack = 2 * np.finfo(box.dtype).eps * abs(box).astype(float)
        lower, upper = box + slack * [[-1], [1]]
        groups = [([self.index[n] for n in names], rows) for names, rows in self._tables]
        listed = {index for indices, _ in groups for index in indices}
        for name, index in self.index.items():
            if index in listed:
                continue
            if (values := (self._levels | self._categories).get(index)) is None:
                ends = np.array(self._ends[name], dtype=float)
                values = np.where(
                    abs(box[:, index] - ends) <= slack[:, index], ends, box[:, index]
                )
            groups.append(([index], values[:, None]))
        for indices, rows in groups:
            if (box[0, indices] < box[1, indices]).any():
                rows = rows[((lower[indices] <= rows) & (rows <= upper[indices])).all(1)]
                if indices[0] in self._levels.keys() - listed:
                    rows = rows[[rows.argmin(), rows.argmax()]]
                yield indices, rows

    def keywords(self, confidence: float | None) -> dict[str, Any]:
        """Return the arguments that state the space and all the constraints."""
        keywords = {**self._space(), **self._constraints}
        if self._curved_limits and confidence is not None:
            raise UnsupportedError(
                "confidence cannot be put on a limit on a sum of transformed outcomes. "
                "Limit each by itself."
            )
        if self._curved_limits:
            keywords["outcome_constraints"] = [
                *(lambda Y, w=w, b=b: Y @ Y.new_tensor(w) - b for w, b in self._limits),
                *self._curved_limits,
            ]
        elif self._limits:
            keywords["outcome_constraints"] = tuple(
                torch.tensor(x, dtype=torch.float64)
                for x in zip(*self._limits, strict=True)
            )
        elif confidence is not None:
            raise ValueError(
                "confidence applies to limits on outcomes, and there are none. A front's "
                "thresholds on its objectives do not count."
            )
        return keywords

    def _space(self) -> dict[str, Any]:
        for names, rows in self._tables:
            if len(rows) == 0:
                raise InfeasibilityError(f"The constraints leave no values for {names}.")
        if missing := [name for name in self.index if name not in self._ends]:
            raise UnsupportedError(
                f"The model has inputs {missing}, which no parameter sets."
            )
        if (count := math.prod(len(rows) for _, rows in self._tables)) > MAX_ROWS:
            raise UnsupportedError(
                f"The categories have {count:,} combinations, and at most {MAX_ROWS:,} can "
                "be held. Fix some of them, or allow fewer values."
            )
        indices = [self.index[name] for names, _ in self._tables for name in names]
        settings = [
            dict(zip(indices, itertools.chain(*rows), strict=True))
            for rows in itertools.product(*(rows.tolist() for _, rows in self._tables))
        ]
        return {
            "bounds": np.array([self._ends[name] for name in self.index], dtype=float).T,
            "discrete_dims": self._levels,
            "cat_dims": self._categories,
            "fixed_features_list": settings if self._tables else None,
        }

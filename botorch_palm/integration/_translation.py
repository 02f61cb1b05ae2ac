"""What the adapters share: a problem that is put together by name, solved and checked."""

from __future__ import annotations

import difflib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._formula.node import affine_forms, column
from botorch_palm._formula.trace import trace
from botorch_palm._optimize import optimize_posterior_mean_global
from botorch_palm._result import Result
from botorch_palm.integration._allow_list import (  # noqa: F401
    needs_extra,
    refusal,
    several_objectives,
)
from botorch_palm.integration._recommendation import Recommendation

OPTIONS = (
    *("atol", "rtol", "timeout_sec", "max_nodes", "num_restarts", "raw_samples"),
    *("progress", "executor", "risk_aversion", "confidence"),
)
MAX_ROWS = 1_000_000
# How closely the framework's own prediction must give the proved value.
_AGREEMENT = 1e-4


class Translation:
    """Collects the arguments of one search, with the model's columns called by name.

    Args:
        columns: The names, in the model's order.
        options: What the user passed on, which must be among `OPTIONS`.
    """

    def __init__(self, columns: Iterable[str], options: Any = None) -> None:
        options = options or {}
        for name in options.keys() - OPTIONS:
            close = difflib.get_close_matches(name, OPTIONS, n=1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else f"It takes {', '.join(OPTIONS)}."
            )
            raise TypeError(f"best_point got the unknown keyword {name!r}. {hint}")
        names = list(columns)
        self.index = {name: index for index, name in enumerate(names)}
        if twice := [name for n, name in enumerate(names) if self.index[name] != n]:
            raise UnsupportedError(
                f"Several of the model's columns are called {twice[0]!r}. Rename a "
                "parameter."
            )
        self._keywords: dict[str, Any] = {**options, "discrete_dims": {}}
        self._is_confident = options.get("confidence") is not None
        self._lists: dict[str, list[Any]] = defaultdict(list)
        self._ends: dict[str, tuple[float, float]] = {}
        self._tables: list[list[dict[int, float]]] = []
        self._limits: list[tuple[list[float], float]] = []
        self._objective: Callable[[Tensor], Tensor] = lambda Y: Y[..., 0]
        self._weights: tuple[Tensor, float] | None = None
        self._emptied: list[str] = []
        self._curved_limits: list[Callable[[Tensor], Tensor]] = []
        # For each objective, the keywords that state it.
        self._objectives: list[dict[str, Any]] = []

    def interval(self, name: str, lower: float, upper: float) -> None:
        self._ends[name] = lower, upper

    def levels(self, name: str, values: Any) -> None:
        values = np.asarray(values, dtype=float)
        self._keywords["discrete_dims"][self.index[name]] = values
        self.interval(name, values.min(), values.max())

    def table(self, names: Sequence[str], rows: Any) -> None:
        """Allow some columns only these `n x len(names)` rows of values."""
        rows = np.asarray(rows, dtype=float)
        if len(rows) == 0:
            self._emptied = list(names)
            return
        indices = [self.index[name] for name in names]
        self._tables.append([dict(zip(indices, row, strict=True)) for row in rows.tolist()])
        for name, values in zip(names, rows.T, strict=True):
            self.interval(name, values.min(), values.max())

    def linear(
        self, coefficients: Iterable[tuple[str, float]], operator: str, rhs: float
    ) -> None:
        """Require a weighted sum to be `<=`, `>=` or `=` the right-hand side."""
        sign, pairs = {"<=": -1, ">=": 1, "=": 1}[operator], list(coefficients)
        row = (
            [self.index[name] for name, _ in pairs],
            [sign * c for _, c in pairs],
            sign * rhs,
        )
        self._lists[
            "equality_constraints" if operator == "=" else "inequality_constraints"
        ].append(row)

    def at_least_zero(self, function: Callable[[dict[str, Tensor]], Tensor]) -> None:
        def constraint(x: Tensor) -> Tensor:
            return function({name: x[index] for name, index in self.index.items()})

        self._lists["nonlinear_inequality_constraints"].append((constraint, True))

    def few(self, thresholds: Mapping[str, float], at_least: int, at_most: int) -> None:
        indices = [self.index[name] for name in thresholds]
        self._lists["cardinality_constraints"].append(
            (indices, at_most, at_least, [*thresholds.values()])
        )

    def limit(self, weights: Sequence[float], most: float) -> None:
        """Require a weighted sum of the model's outputs to be at most so much."""
        self._limits.append((list(weights), most))

    def weigh(self, weights: Sequence[float], offset: float, maximize: bool) -> None:
        """Optimise a weighted sum of the model's outputs."""
        row = torch.tensor(weights, dtype=torch.float64)
        self._weights, self._keywords["maximize"] = (row, offset), maximize
        self._objective = lambda Y: Y @ row + offset
        transform = ScalarizedPosteriorTransform(row, offset)
        self._objectives.append({"posterior_transform": transform, "maximize": maximize})

    def curved_limit(self, excess: Callable[[Tensor], Tensor]) -> None:
        """Require a function of `... x m` means, written in torch, to be at most zero."""
        self._curved_limits.append(excess)

    def optimize(
        self,
        objective: Callable[[Tensor, Tensor], Tensor],
        outputs: int,
        name: str,
        maximize: bool = True,
    ) -> None:
        """Optimise a function of `... x outputs` means and `... x d` columns.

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
            self._objectives.append(
                {"objective": lambda Y, X: objective(Y, X), "maximize": maximize}
            )
        else:
            weights = [float(form.get(leaf, 0)) for leaf in means]
            self.weigh(weights, float(form.get(None, 0)), maximize)

    def keywords(self) -> dict[str, Any]:
        """Return the arguments of `optimize_posterior_mean_global`, less the model."""
        (objective,) = self._objectives
        keywords = self._region() | objective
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
        return keywords

    def _region(self) -> dict[str, Any]:
        if self._emptied:
            raise InfeasibilityError(
                f"The constraints leave no values for {self._emptied}."
            )
        if missing := [name for name in self.index if name not in self._ends]:
            raise UnsupportedError(
                f"The model has inputs {missing}, which no parameter sets."
            )
        keywords: dict[str, Any] = {
            "bounds": np.array([self._ends[name] for name in self.index], dtype=float).T,
            "discrete_dims": self._keywords["discrete_dims"],
            **self._lists,
        }
        if self._tables:
            if (count := math.prod(map(len, self._tables))) > MAX_ROWS:
                raise UnsupportedError(
                    f"The categories have {count:,} combinations, and at most "
                    f"{MAX_ROWS:,} can be held. Fix some of them, or allow fewer values."
                )
            keywords["fixed_features_list"] = [
                {index: value for row in rows for index, value in row.items()}
                for rows in itertools.product(*self._tables)
            ]
        return keywords

    def maximize(
        self, objective: Callable[[Tensor], Tensor], outputs: int, name: str
    ) -> None:
        """Maximise a function of `... x outputs` means, as a weighted sum if it is one."""
        leaves = [column(index) for index in range(outputs)]
        example = torch.ones(1, outputs, dtype=torch.float64)
        (node,) = trace(objective, [(example, leaves)], name)
        if (form := affine_forms(node).get(node)) is not None:
            self.weigh(
                [float(form.get(leaf, 0)) for leaf in leaves],
                float(form.get(None, 0)),
                True,
            )
        else:
            self._objective = objective

    def solve(
        self, model: Any, gains: Tensor | float = 1.0
    ) -> tuple[dict[str, float], Result]:
        """Return each column's best value, and the result.

        The framework predicts the model's means times `gains`.
        """
        keywords: dict[str, Any] = self._keywords | self._region()
        if self._weights is None:
            keywords["objective"] = lambda Y: self._objective(Y * gains)
        else:
            keywords["posterior_transform"] = ScalarizedPosteriorTransform(
                self._weights[0] * gains, self._weights[1]
            )
        if self._limits:
            rows, limits = (
                torch.tensor(x, dtype=torch.float64)
                for x in zip(*self._limits, strict=True)
            )
            keywords["outcome_constraints"] = (
                rows if self._is_confident else rows * gains,
                limits,
            )
        result = optimize_posterior_mean_global(model, **keywords)
        return dict(zip(self.index, result.candidate[0].tolist(), strict=True)), result

    def recommendation(
        self,
        result: Result,
        parameters: dict[str, Any],
        predictions: Mapping[str, Any],
        is_feasible: Any,
        outputs: Sequence[float] | None = None,
    ) -> Recommendation:
        """Check the answer against what the framework itself says of the point.

        Args:
            result: From `solve`.
            parameters: The point.
            predictions: The framework's means.
            is_feasible: The framework's verdict.
            outputs: Those means as the model's outputs, if they are not that already.
        """
        means = {name: float(mean) for name, mean in predictions.items()}
        Y = torch.tensor(
            [[*(means.values() if outputs is None else outputs)]], dtype=torch.float64
        )
        slack = _AGREEMENT * Y.abs() + 1e-8
        # Under `confidence`, a limit is on a quantile and not on the mean.
        for weights, most in () if self._is_confident else self._limits:
            row = Y.new_tensor(weights)
            is_feasible = is_feasible and float(Y @ row - slack @ row.abs()) <= most
        if not is_feasible:
            raise UnsupportedError(
                f"The framework finds the best point, {parameters}, infeasible. So some "
                "part of its problem was not translated, and the proof is void."
            )
        value, bound, gap = float(result.value), float(result.bound), float(result.gap)
        nudges = torch.cat([Y, Y + slack[0].diag(), Y - slack[0].diag()])
        own, *near = (float(self._objective(y[None])) for y in nudges)
        allowed = sum(abs(other - own) for other in near if not math.isnan(other))
        # A cautious value is worse than the mean by an amount that is checked elsewhere.
        sign = 1 if self._keywords.get("maximize", True) else -1
        miss = (
            sign * (value - own)
            if self._keywords.get("risk_aversion")
            else abs(value - own)
        )
        if not miss <= allowed + _AGREEMENT * abs(own):
            raise UnsupportedError(
                f"At {parameters} the framework's own prediction gives {own:.9g}, but its "
                f"model gives {value:.9g}. So it transforms something that was not "
                "translated."
            )
        plain = {
            name: x.item() if isinstance(x, np.generic) else x
            for name, x in parameters.items()
        }
        return Recommendation(
            plain, means, value, bound, gap, result.status, result._forecast
        )

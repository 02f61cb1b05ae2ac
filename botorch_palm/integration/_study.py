"""A translated campaign, and the questions that it answers."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._judge.statement import FrameworkModel
from botorch_palm._optimize import optimize_posterior_mean_global
from botorch_palm._result import Result
from botorch_palm.integration._allow_list import several_objectives
from botorch_palm.integration._fixed import plain, suggestion
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._statement import Statement, Table, spaced
from botorch_palm.integration._translation import Translation

OPTIONS = (
    *("atol", "rtol", "timeout_sec", "max_nodes", "num_restarts", "raw_samples"),
    *("progress", "executor", "risk_aversion", "confidence"),
)
_MAX_MOVES = 64


@dataclass(frozen=True)
class Study:
    """What an adapter makes of a campaign.

    Attributes:
        model: What the search takes as its first argument.
        translation: The search's other arguments.
        statement: The framework's own view, which judges the answer.
        advice: How this framework makes one objective of several.
        has_bounds_array: Whether the user wrote the bounds as an array.
    """

    model: Any
    translation: Translation
    statement: Statement
    advice: str = ""
    has_bounds_array: bool = False

    def best_point(self, options: Mapping[str, Any]) -> Recommendation:
        """Search with the keywords that the user passed on."""
        for name in options.keys() - OPTIONS:
            raise TypeError(
                f"best_point got the unknown keyword {name!r}. {suggestion(name, OPTIONS)}"
            )
        if len(self.statement.objectives) > 1:
            raise several_objectives(self.advice)
        (objective,) = self.translation.objectives
        (stated,) = self.statement.objectives
        if objective["maximize"] != stated.maximize:
            raise UnsupportedError(f"The direction of {stated.name!r} was misread.")
        if options.get("risk_aversion") and "objective" in objective:
            raise UnsupportedError(
                "risk_aversion needs an objective that is a weighted sum of the model's "
                f"outputs, and {stated.name!r} is not."
            )
        with random_state_kept(), self._naming_fixed():
            keywords = self.translation.keywords(options.get("confidence"))
            try:
                result = optimize_posterior_mean_global(
                    self._judged_model(options), **objective, **keywords, **options
                )
            except KeyboardInterrupt as interrupt:
                if (so_far := getattr(interrupt, "result", None)) is not None:
                    vars(interrupt)["result"] = self._recommendation(so_far)
                raise
            return self._recommendation(result)

    def _judged_model(self, options: Mapping[str, Any]) -> FrameworkModel:
        caution = options.get("risk_aversion"), options.get("confidence")
        return FrameworkModel(
            self.model,
            lambda points: self.statement.verdict(self._columns(points), *caution),
            self._probes,
            self.has_bounds_array,
        )

    def _probes(self, candidates: Tensor) -> Tensor:
        """Make the statement's moves, each from one of the candidates."""
        moves = spaced(self.statement.moves, _MAX_MOVES)
        probes = candidates[torch.arange(len(moves)) % len(candidates)]
        for probe, move in zip(probes, moves, strict=True):
            columns = [self.translation.index[name] for name in move]
            probe[columns] = probe.new_tensor([*move.values()])
        return probes

    def _columns(self, points: Tensor) -> Table:
        columns = points.double().cpu().numpy().T.copy()
        return dict(zip(self.translation.index, columns, strict=True))

    def _recommendation(self, result: Result) -> Recommendation:
        parameters = self.statement.decode(self._columns(result.candidate))
        means = self.statement.means(parameters)
        return Recommendation(
            {**_first_row(parameters), **self.statement.fixed},
            {name: float(mean) for name, mean in _first_row(means).items()},
            float(result.value),
            float(result.bound),
            float(result.gap),
            result.status,
            result._forecast,
        )

    @contextmanager
    def _naming_fixed(self) -> Iterator[None]:
        """A fixed value may be what leaves no feasible point."""
        try:
            yield
        except InfeasibilityError as error:
            if not self.statement.fixed:
                raise
            raise InfeasibilityError(
                f"With fixed_parameters={dict(self.statement.fixed)}: {error}"
            ) from None


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Restore Python's, NumPy's and torch's generators, which the frameworks draw from."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng():
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def _first_row(table: Table) -> dict[str, Any]:
    return {name: plain(next(iter(values))) for name, values in table.items()}

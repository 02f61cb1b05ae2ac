"""A translated campaign, and the questions that it answers."""

from __future__ import annotations

import inspect
import math
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._front import Front
from botorch_palm._judge.statement import FrameworkModel
from botorch_palm._optimize import optimize_posterior_mean_global
from botorch_palm._regions import Regions
from botorch_palm._result import Result
from botorch_palm._sets import near_optimal_regions, optimize_pareto_global
from botorch_palm.integration._fixed import plain, suggestion
from botorch_palm.integration._ranges import Point, ranges_of
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations
from botorch_palm.integration._statement import Statement, Table, spaced
from botorch_palm.integration._translation import Translation

Answer = TypeVar("Answer")
# The keywords that the user may pass on to a search that has them.
OPTIONS = (
    *("atol", "rtol", "timeout_sec", "max_nodes", "num_restarts", "raw_samples"),
    *("progress", "executor", "workers", "risk_aversion", "confidence"),
    *("within", "resolution", "ref_point"),
)
_MAX_MOVES = 64
# A framework may compute the covariances of all the points that it is asked for at once.
_BLOCK = 256


@dataclass(frozen=True)
class Study:
    """What an adapter makes of a campaign.

    Each question takes the keywords that the user passed on.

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
        search = optimize_posterior_mean_global
        return self._ask(search, self._only_objective(), options, self._recommendation)

    def alternatives(self, options: Mapping[str, Any]) -> Recommendations:
        search = near_optimal_regions
        return self._ask(search, self._only_objective(), options, self._of_regions)

    def pareto_front(self, options: Mapping[str, Any]) -> Recommendations:
        stated = self.statement.objectives
        if len(stated) == 1:
            raise ValueError(
                "A Pareto front needs two or more objectives, but the only one is "
                f"{stated[0].name!r}. Use best_point or alternatives."
            )
        options = dict(options)
        if hasattr(atol := options.get("atol"), "items"):
            options["atol"] = self._in_order("atol", atol, {})
        given = options.get("ref_point")
        if given is None or hasattr(given, "items"):
            thresholds = {o.name: o.threshold for o in stated}
            values = self._in_order("ref_point", {} if given is None else given, thresholds)
            options["ref_point"] = None
            if any(value is not None for value in values):
                options["ref_point"] = [
                    (-math.inf if o.maximize else math.inf) if value is None else value
                    for o, value in zip(stated, values, strict=True)
                ]
        objectives = {
            "objective": self.translation.stacked,
            "maximize": [keywords["maximize"] for keywords in self.translation.objectives],
        }
        return self._ask(optimize_pareto_global, objectives, options, self._of_front)

    def _only_objective(self) -> dict[str, Any]:
        if len(names := [o.name for o in self.statement.objectives]) > 1:
            raise UnsupportedError(
                f"With the several objectives {names} and no weights there is no single "
                f"best point. {self.advice} Or call pareto_front for the trade-offs."
            )
        return self.translation.objectives[0]

    def _in_order(self, keyword: str, given: Any, defaults: Mapping[str, Any]) -> list[Any]:
        """Return one entry for each objective, from `{objective name: entry}`."""
        names = [o.name for o in self.statement.objectives]
        entries = {**defaults, **dict(given.items())}
        for name in entries.keys() - names:
            raise ValueError(
                f"{keyword} names {name!r}, which is not an objective. "
                f"{suggestion(name, names)}"
            )
        if missing := [name for name in names if name not in entries]:
            raise ValueError(f"{keyword} needs a number for {missing} too.")
        return [entries[name] for name in names]

    def _ask(
        self,
        search: Callable[..., Any],
        objectives: Mapping[str, Any],
        options: Mapping[str, Any],
        report: Callable[[Any], Answer],
    ) -> Answer:
        """Search, and report its result, or that which an interrupt carries."""
        known = [name for name in OPTIONS if name in inspect.signature(search).parameters]
        for name in options.keys() - known:
            raise TypeError(f"The keyword {name!r} is unknown. {suggestion(name, known)}")
        self._check_objectives(options)
        with random_state_kept(), self._naming_restrictions(options.get("ref_point")):
            keywords = self.translation.keywords(options.get("confidence"))
            try:
                result = search(
                    self._judged_model(options), **objectives, **keywords, **options
                )
            except KeyboardInterrupt as interrupt:
                if (so_far := getattr(interrupt, "result", None)) is not None:
                    vars(interrupt)["result"] = report(so_far)
                raise
            return report(result)

    def _check_objectives(self, options: Mapping[str, Any]) -> None:
        pairs = zip(self.translation.objectives, self.statement.objectives, strict=True)
        for objective, stated in pairs:
            if objective["maximize"] != stated.maximize:
                raise UnsupportedError(f"The direction of {stated.name!r} was misread.")
            if options.get("risk_aversion") and "objective" in objective:
                raise UnsupportedError(
                    "risk_aversion needs an objective that is a weighted sum of the "
                    f"model's outputs, and {stated.name!r} is not."
                )

    def _judged_model(self, options: Mapping[str, Any]) -> FrameworkModel:
        caution = options.get("risk_aversion"), options.get("confidence")
        return FrameworkModel(
            self.model,
            lambda points: self.statement.verdict(self._columns(points), *caution),
            self._probes,
            tuple(map(str, self.translation.index)),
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

    def _parameters(self, points: Tensor) -> list[Point]:
        table = self.statement.decode(self._columns(points))
        return [{**point, **self.statement.fixed} for point in _rows(table)]

    def _predictions(self, points: Tensor) -> list[dict[str, float]]:
        tables = (self.statement.decode(self._columns(x)) for x in points.split(_BLOCK))
        return [
            {name: float(mean) for name, mean in means.items()}
            for table in tables
            for means in _rows(self.statement.means(table))
        ]

    def _recommendation(self, result: Result) -> Recommendation:
        return Recommendation(
            self._parameters(result.candidate)[0],
            self._predictions(result.candidate)[0],
            float(result.value),
            float(result.bound),
            float(result.gap),
            result.status,
            result._forecast,
        )

    def _of_front(self, front: Front) -> Recommendations:
        names = [objective.name for objective in self.statement.objectives]
        return Recommendations(
            self._parameters(front.candidates),
            self._predictions(front.candidates),
            [dict(zip(names, row, strict=True)) for row in front.values.tolist()],
            front.status,
            gap=dict(zip(names, front.gap.tolist(), strict=True)),
            _front=front,
        )

    def _of_regions(self, regions: Regions) -> Recommendations:
        candidates = torch.cat([region.candidate for region in regions])
        (objective,) = self.statement.objectives
        return Recommendations(
            self._parameters(candidates),
            self._predictions(candidates),
            [{objective.name: float(region.value)} for region in regions],
            regions.status,
            ranges_of(regions, self.translation, self.statement, self._parameters),
        )

    @contextmanager
    def _naming_restrictions(self, ref_point: Any) -> Iterator[None]:
        """A fixed value or a threshold may be what leaves no feasible point."""
        try:
            yield
        except InfeasibilityError as error:
            causes = []
            if self.statement.fixed:
                causes.append(f"fixed_parameters={dict(self.statement.fixed)}")
            if ref_point is not None:
                pairs = zip(self.statement.objectives, ref_point, strict=False)
                thresholds = {o.name: float(x) for o, x in pairs if math.isfinite(x)}
                causes.append(f"the thresholds {thresholds} as ref_point")
            if not causes:
                raise
            raise InfeasibilityError(f"With {' and '.join(causes)}: {error}") from None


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


def _rows(table: Table) -> list[Point]:
    names, columns = zip(*table.items(), strict=True)
    return [
        dict(zip(names, map(plain, x), strict=True)) for x in zip(*columns, strict=True)
    ]

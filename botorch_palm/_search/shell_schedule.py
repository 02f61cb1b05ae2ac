"""When the shell bound is worth its cost."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.bounds.shells import Shells, shell_cost
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.function import Function
from botorch_palm._problem.problem import Problem
from botorch_palm._search.incumbent import Incumbent

# A box costs about this many multiplications for each unit of `Problem.work`.
_OPERATIONS = 100
# The shell bound is tried, and later traced regardless, once the search has cost these
# multiples of it.
_TRY_SHELLS, _TRACE_SHELLS = 0.25, 8


class ShellSchedule:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._shells: dict[int, Shells] = {}
        self._anchor_value = torch.inf

    def review(
        self,
        boxes: Boxes,
        level: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        """Use the shell bound, whose cost is kept in proportion to the search's.

        It is tried on a few spheres early. If they fail, it can still narrow the gap of a
        search that will not finish, so it is traced much later if the tree still grows.
        """
        if not incumbent.exists or not isinstance(self.problem.objective, Function):
            return None
        if incumbent.value < self._anchor_value - 1e-6:
            self._shells, self._anchor_value = {}, incumbent.value
        function, case = self.problem.objective, incumbent.case
        for copies in (1, 2):
            spent = (
                num_nodes * self.problem.work * _OPERATIONS / shell_cost(function, copies)
            )
            if spent < _TRY_SHELLS:
                break
            if is_new := copies not in self._shells:
                root = self.problem.domain.roots[case : case + 1]
                self._shells[copies] = Shells(function, root, incumbent.point, copies)
            shells = self._shells[copies]
            is_growing = spent > _TRACE_SHELLS and 8 * len(boxes) > num_nodes
            if not shells.is_traced and (
                is_growing or (is_new and shells.might_clear(level, deadline))
            ):
                shells.trace(level, deadline)
                break
        traced = [
            self._shells[n]
            for n in (2, 1)
            if n in self._shells and self._shells[n].is_traced
        ]
        if not traced:
            return None
        chunks = [boxes[start : start + 8192] for start in range(0, len(boxes), 8192)]
        return torch.cat([traced[0](chunk) for chunk in chunks])

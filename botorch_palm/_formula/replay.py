"""Comparisons of columns, decided as the user's own arithmetic decides them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._formula.branches import Decided, Jump
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, as_node, column, in_order, rebuilt
from botorch_palm._formula.rule import ALWAYS, Range, widened
from botorch_palm._formula.tape import Tape, operands, run

# How many points' results are remembered.
_MEMORY = 4096
# For so few points, running the operations again is quicker than intervals.
_FEW_POINTS = 4
# For each column that a node reads: 1 if it only rises with it, -1 if it falls, or else 0.
_Trends = dict[int, int]


class Replay(Jump):
    """The comparisons of one traced function that read only columns.

    The arguments are a comparison's index, and then `columns` in the user's units. With
    `n` comparisons, the index `n + k` gives the user's rounding error in `a - b` of the
    `k`th, of which only a range is known.

    `x / 10 > 0.3` at `x = 3` is true or false by the order of its roundings and by its
    dtype, and only the user's answer is right. Most boxes are decided by intervals that are
    widened to cover any such rounding. In the others, if each column that the comparison
    reads is either a single value or one in which it is monotone, then it is least at one
    corner and greatest at the opposite one. That holds in floating point too, since
    rounding is monotone. The recorded operations are run again at those corners.

    Args:
        comparisons: Nodes whose `origin` is on the tape.
        tape: The function's operations.
        trends: Those of every node that reads only columns.
    """

    def __init__(
        self, comparisons: Sequence[Node], tape: Tape, trends: dict[Node, _Trends]
    ) -> None:
        self.columns = sorted({c for node in comparisons for c in trends[node]})
        self._numbers = [node.origin[1] for node in comparisons if node.origin]
        self._entries = tape.leading_to(self._numbers)
        self._examples = torch.tensor(tape.examples, dtype=torch.float64, device="cpu")
        self._dtype = tape.dtype
        tensors = [x.memory for entry in self._entries for x in operands(entry)]
        dtypes = {tape.dtype, *(x.dtype for x in tensors if x.is_floating_point())}
        longest = max(len(node.args) for node in in_order(*comparisons))
        self.slack = (8 + longest) * max(torch.finfo(dtype).eps for dtype in dtypes)

        # The tape's other inputs keep their examples: no comparison depends on them.
        self._read = [
            number
            for number, node in enumerate(tape.inputs)
            if node in trends and trends[node].keys() <= {*self.columns}
        ]
        inputs = [tape.inputs[number] for number in self._read]
        sides = [node.args[side] for side in (0, 1) for node in comparisons]
        shown = [*comparisons, *sides, *inputs]
        self._formula = Formula(
            Node(tuple(shown), weights=(1.0,) * len(shown)),
            [column(index) for index in self.columns],
            torch.device("cpu"),
            shown,
        )
        self._trends = self._examples.new_tensor(
            [[trends[node].get(c, torch.nan) for c in self.columns] for node in comparisons]
        )
        self._known: dict[tuple[float, ...], Tensor] = {}

    def value(self, x: Tensor) -> Tensor:
        return self._look_up(Range(x, x, x), with_errors=False)[0]

    def defined(self, x: Range) -> Tensor:
        return torch.full_like(x.low[0], ALWAYS)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return self._look_up(x, with_errors=True)

    def _look_up(self, x: Range, with_errors: bool) -> tuple[Tensor, Tensor]:
        low, high = x.low[1:, 0].cpu(), x.high[1:, 0].cpu()
        first, last = (end.to(self._dtype).double() for end in (low, high))
        if not with_errors and low.shape[1] <= _FEW_POINTS:
            ends = self._outcomes(first.T).T.expand(2, -1, -1)
        else:
            hull = first.minimum(low), last.maximum(high)
            table = self._formula.enclose(*hull, self.slack)
            ends = self._decide(first, last, self._shown(table))
        errors = torch.zeros_like(ends)
        if with_errors:
            error = self._shown(self._formula.errors(table, self.slack)[None])[0, 1:].sum(0)
            errors = torch.stack([-error, error])
        both = torch.cat([ends, errors], 1).to(x.low.device)
        least, most = both.gather(1, x.low[0].long().expand(2, -1, -1))
        return least, most

    def _decide(self, low: Tensor, high: Tensor, table: Tensor) -> Tensor:
        """Return whether each comparison surely holds, and perhaps holds: `2 x n x B`."""
        ends = table[:2, 0].round()
        is_open = ends[0] != ends[1]
        if not is_open.any():
            return ends
        is_wide = (low != high).double()
        is_point = self._trends.isfinite().double() @ is_wide == 0
        is_monotone = (self._trends == 0).double() @ is_wide == 0
        is_monotone &= (table[2, 1:] == ALWAYS).all(0)
        # A corner that is clear of a tie would only confirm the intervals.
        sides = torch.stack(widened(table[0], table[1], self.slack))
        exact = self._shown(self._formula.enclose(low, high))
        wide, plain = (t[:2, 1] - t[:2, 2].flip(0) for t in (sides, exact))
        is_tie = plain.abs() <= 2 * (wide - plain).abs()
        end, which, box = (is_open & (is_point | is_monotone & is_tie)).nonzero().T
        if len(end):
            trends = self._trends[which]
            is_high = (trends > 0) == (end[:, None] == 1)
            corners = high.T[box].where(is_high, low.T[box]).masked_fill_(trends.isnan(), 0)
            corners, rows = corners.unique(dim=0, return_inverse=True)
            ends[end, which, box] = self._outcomes(corners)[rows, which]
        return ends

    def _shown(self, table: Tensor) -> Tensor:
        """Return the rows of the comparisons and of their two sides: `... x 3 x n x B`."""
        slots = self._formula.shown[: 3 * len(self._numbers)]
        return table[:, slots].unflatten(1, (3, -1))

    def _outcomes(self, points: Tensor) -> Tensor:
        """Return every comparison's outcome at each of some points."""
        if len(self._known) > _MEMORY:
            self._known = {}
        known, keys = self._known, list(map(tuple, points.tolist()))
        if rows := [row for row, key in enumerate(keys) if key not in known]:
            slots = self._formula.shown[3 * len(self._numbers) :]
            inputs = self._examples.repeat(len(rows), 1)
            # The formula's first slots are the columns, and mostly no others are read.
            table = points[rows].T
            if max(slots, default=0) >= len(table):
                table = self._formula.values(table)
            inputs[:, self._read] = table[slots].T
            for row, values in zip(rows, inputs, strict=True):
                known[keys[row]] = run(self._entries, values)[self._numbers]
        return torch.stack([known[key] for key in keys])


def replayed(output: Node) -> Node:
    """Hand each recorded comparison that reads only columns to a `Replay`."""
    trends = _trends(in_order(*(node for node in in_order(output) if node.origin)))
    comparisons = [node for node, own in trends.items() if node.origin and own]
    tape = next((node.origin[0] for node in comparisons if node.origin), None)
    if tape is None:
        return output
    rule = Replay(comparisons, tape, trends | _trends(in_order(*tape.inputs)))
    columns = [column(index) for index in rule.columns]
    indices = {node: index for index, node in enumerate(comparisons)}
    new: dict[Node, Node] = {}
    for node in in_order(output):
        args = [new[arg] for arg in node.args]
        if node in indices:
            outcome, error = (
                Node((as_node(indices[node] + shift), *columns), rule)
                for shift in (0, len(indices))
            )
            new[node] = Node((args[0] + error, args[1], outcome), Decided(True))
        else:
            new[node] = rebuilt(node, args)
    return new[output]


def _trends(nodes: list[Node]) -> dict[Node, _Trends]:
    """Return the trends of the nodes that read only columns."""
    trends: dict[Node, _Trends] = {}
    for node in nodes:
        if isinstance(node.source, int):
            trends[node] = {node.source: 1}
        elif node.is_constant or (node.args and all(arg in trends for arg in node.args)):
            own = trends[node] = {}
            for position, arg in enumerate(node.args):
                way = node.direction(position)
                for index, trend in trends[arg].items():
                    is_alike = own.get(index, way * trend) == way * trend
                    own[index] = way * trend if is_alike else 0
    return trends

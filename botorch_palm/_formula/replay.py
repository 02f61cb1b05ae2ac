"""Comparisons of columns, decided as the user's own arithmetic decides them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Decided, Greater, Jump
from botorch_palm._formula.curves import Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import (
    Node,
    as_node,
    column,
    columns_read,
    in_order,
    rebuilt,
    substitute_all,
    weighted_sum,
)
from botorch_palm._formula.rule import ALWAYS, FUNCTION_ERROR, Range, widened
from botorch_palm._formula.tape import Tape, operands, run

# How many points' results are remembered.
_MEMORY = 4096
# For so few points and operations, running those again is quicker than intervals.
_FEW_POINTS, _FEW_OPERATIONS = 4, 32
# Comparisons that are nested deeper share a `Replay`, as each one multiplies the work.
_ROUNDS = 3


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
        read: The columns of every node that reads nothing else.
    """

    def __init__(
        self, comparisons: Sequence[Node], tape: Tape, read: dict[Node, set[int]]
    ) -> None:
        self.columns = sorted({c for node in comparisons for c in read[node]})
        self._numbers = [node.origin[1] for node in comparisons if node.origin]
        unread = [[c not in read[node] for node in comparisons] for c in self.columns]
        self._is_unread = torch.tensor(unread, device="cpu")
        self._entries = tape.leading_to(self._numbers)
        self._examples = torch.tensor(tape.examples, dtype=torch.float64, device="cpu")
        self._dtype, self._upstream = tape.dtype, tape.upstream and tape.upstream.run
        tensors = [x.memory for entry in self._entries for x in operands(entry)]
        dtypes = {tape.dtype, *(x.dtype for x in tensors if x.is_floating_point())}
        longest = max(len(node.args) for node in in_order(*comparisons))
        self.slack = (8 + longest) * max(torch.finfo(dtype).eps for dtype in dtypes)

        # The tape's other inputs keep their examples: no comparison depends on them.
        self._read = [
            number
            for number, node in enumerate(tape.inputs)
            if node in read and read[node] <= {*self.columns}
        ]
        inputs = [tape.inputs[number] for number in self._read]
        sides = [node.args[side] for side in (0, 1) for node in comparisons]
        shown = substitute_all([*comparisons, *sides, *inputs], _by_factors)
        self._formula = Formula(
            Node(tuple(shown), weights=(1.0,) * len(shown)),
            [column(index) for index in self.columns],
            torch.device("cpu"),
            shown,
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
        first, last = (end.to(self._dtype).double() + 0.0 for end in (low, high))
        is_few = low.shape[1] <= _FEW_POINTS and len(self._entries) <= _FEW_OPERATIONS
        if is_few and not with_errors:
            ends = self._outcomes(first.T).T.expand(2, -1, -1)
        else:
            hull = first.minimum(low), last.maximum(high)
            table = self._formula.enclose(*hull, self.slack)
            ends = self._decide(first, last, table)
        errors = torch.zeros_like(ends)
        if with_errors:
            error = self._shown(self._formula.errors(table, self.slack)[None])[0, 1:].sum(0)
            errors = torch.stack([-error, error])
        both = torch.cat([ends, errors], 1).to(x.low.device)
        least, most = both.gather(1, x.low[0].long().expand(2, -1, -1))
        return least, most

    def _decide(self, low: Tensor, high: Tensor, whole: Tensor) -> Tensor:
        """Return whether each comparison surely holds, and perhaps holds: `2 x n x B`."""
        table = self._shown(whole)
        ends = table[:2, 0].round()
        is_open = ends[0] != ends[1]
        if not is_open.any():
            return ends
        # A corner that is clear of a tie would only confirm the intervals.
        sides = torch.stack(widened(table[0], table[1], self.slack))
        exact = self._shown(self._formula.enclose(low, high))
        wide, plain = (t[:2, 1] - t[:2, 2].flip(0) for t in (sides, exact))
        margin = 2 * (self.slack + FUNCTION_ERROR) * (wide - plain).abs()
        is_defined = (table[2, 1:] == ALWAYS).all(0)
        is_tie = (plain.abs() * self.slack <= margin) | ~is_defined | (low == high).all(0)
        end, which, box = (is_open & is_tie).nonzero().T
        if len(end) == 0:
            return ends
        boxes, own = box.unique(return_inverse=True)
        trends = self._formula.trends(whole[..., boxes])[:, :, self._formula.shown]
        rises, falls = trends[:, :, which, own]  # columns x ties
        rows = (~((low != high)[:, box] & rises & falls).any(0)).nonzero()[:, 0]
        end, which, box, rises, falls = (
            x[..., rows] for x in (end, which, box, rises, falls)
        )
        if len(end):
            corners = high[:, box].where(rises == (end == 1), low[:, box])
            # One value for unread columns saves runs. A transform may have none at zero.
            blank = 0.0 if self._upstream is None else low[:, :1]
            corners = corners.where(~self._is_unread[:, which], blank).T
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
            inputs = self._examples.repeat(len(rows), 1)
            inputs[:, self._read] = self._inputs_at(points[rows])
            for row, values in zip(rows, inputs, strict=True):
                known[keys[row]] = run(self._entries, values)[self._numbers]
        return torch.stack([known[key] for key in keys])

    def _inputs_at(self, points: Tensor) -> Tensor:
        """Return those of the function's inputs that the comparisons may read."""
        if self._upstream is not None:
            return self._upstream(self.columns, points)[:, self._read]
        # The formula's first slots are the columns, and mostly no others are read.
        slots, table = self._formula.shown[3 * len(self._numbers) :], points.T
        if max(slots, default=0) >= len(table):
            table = self._formula.values(table)
        return table[slots].T


def replayed(output: Node, rounds: int = _ROUNDS) -> Node:
    """Hand each recorded comparison that reads only columns to a `Replay`.

    The innermost go first, so that their ties are decided for those that read them.
    """
    read = columns_read(in_order(*(node for node in in_order(output) if node.origin)))
    outer: set[Node] = set()
    for node in read if rounds > 1 else ():
        if any(arg.origin or arg in outer for arg in node.args):
            outer.add(node)
    output = _handed_over(output, {n: own for n, own in read.items() if n not in outer})
    return replayed(output, rounds - 1) if outer else output


def _handed_over(output: Node, read: dict[Node, set[int]]) -> Node:
    """Give one `Replay` the comparisons among these nodes, whose columns are known."""
    comparisons = [node for node, own in read.items() if node.origin and own]
    tape = next((node.origin[0] for node in comparisons if node.origin), None)
    if tape is None:
        return output
    rule = Replay(comparisons, tape, read | columns_read(in_order(*tape.inputs)))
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
            decided = Decided(node.rule == Greater(True))
            new[node] = Node((args[0] + error, args[1], outcome), decided)
        else:
            new[node] = rebuilt(node, args)
    return new[output]


def outcome_of(comparison: Node) -> Node | None:
    """Return what the user's own operations give for it, if it reads only columns."""
    decided = replayed(comparison)
    outcome = decided.args[-1] if decided.args else decided
    return outcome if isinstance(outcome.rule, Replay) else None


def decided_in(*outputs: Node) -> list[Node]:
    """List the comparisons that were handed to a `Replay`."""
    return [node for node in in_order(*outputs) if isinstance(node.rule, Decided)]


def as_compared(node: Node) -> tuple[Node, float]:
    """Return a comparison as it was traced, and the relative error of each step to it."""
    if not isinstance(node.rule, Decided):
        return node, 0.0
    left, right, outcome = node.args
    terms = zip(left.args, left.weights, strict=True) if left.weights else [(left, 1.0)]
    own = [(term, weight) for term, weight in terms if not isinstance(term.rule, Replay)]
    left = weighted_sum([term for term, _ in own], [weight for _, weight in own])
    assert isinstance(outcome.rule, Replay)
    return Node((left, right), Greater(node.rule.or_equal)), outcome.rule.slack


def _by_factors(node: Node) -> Node | None:
    """Write `1 / (a b)` as `(1 / a) (1 / b)`, in which a pole's sign is known."""
    if node.rule != Power(-1.0):
        return None
    (divisor,) = node.args
    if divisor.rule == Product():
        factors = divisor.args
    elif len(divisor.weights) == 1:
        factors = divisor.args[0], as_node(divisor.weights[0])
    else:
        return None
    inverses = (Node((factor,), node.rule) for factor in factors)
    return Node(tuple(_by_factors(own) or own for own in inverses), Product())

"""A formula with several outputs, and the affine forms that enclose them on boxes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_palm._formula.arithmetic import Linear
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node
from botorch_palm._formula.rule import Range, Rule, middle_and_radius, reach
from botorch_palm._rounding import gamma, round_down, round_up

# One step gathers at most so many numbers at a time.
_BLOCK_ENTRIES = 2**22


class AffineEnclosure(NamedTuple):
    """`k` functions on `B` boxes, each within `error` of `(1, s)·forms`.

    Attributes:
        forms: `k x (1 + d) x B`, for `s` in the unit cube.
        error: `k x B`. It is not finite where nothing is known.
        low: `k x B` constants below the functions.
        high: `k x B` constants above them.
    """

    forms: Tensor
    error: Tensor
    low: Tensor
    high: Tensor

    def rows(self, rows: list[int]) -> AffineEnclosure:
        return AffineEnclosure(*(table[rows] for table in self))


class VectorFormula(Formula):
    """Several nodes of the same inputs, which share their steps."""

    def __init__(
        self, outputs: Sequence[Node], inputs: Sequence[Node], device: torch.device
    ) -> None:
        everything = Node(tuple(outputs), weights=(1.0,) * len(outputs))
        super().__init__(everything, inputs, device, outputs)
        self._steps.pop()  # That sum only holds them together.
        self._rows = torch.tensor(self.shown, device=device)
        self._widest = max((step.args.numel() for step in self._steps), default=1)

    @property
    def operands(self) -> int:
        return self._operands

    @property
    def is_smooth(self) -> bool:
        """Whether it is sure to have no kink, jump, pole or root."""
        has_kinks = any(step.rule.sides(len(step.args)) > 1 for step in self._steps)
        return not (has_kinks or self.has_conditions)

    def outputs(self, table: Tensor) -> Tensor:
        """Return the outputs' rows of a `... x slots x B` table."""
        return table.index_select(-2, self._rows)

    def pullback(self, table: Tensor, slopes: Tensor) -> Tensor:
        """Return the gradient of `Σ slopes * outputs`, given the table of `values`."""
        return self._gradient(
            table, torch.zeros_like(table).index_add_(0, self._rows, slopes)
        )

    def affine(self, low: Tensor, high: Tensor, forms: Tensor) -> AffineEnclosure:
        """Enclose the outputs where they are numbers, by affine arithmetic.

        If each argument `x` is within `e` of its form, and `|y - slopes·x - shift| <= gap`
        on their ranges, then `y` is within `|slopes|·e + gap` of the same combination of
        their forms. Every gap is of second order in the box's width, and so is the error.
        A slot whose range is narrower than that error takes its range's middle instead.

        Rounding: a coefficient is a sum of `k + 1` terms, and the error one of `k + 2`.
        The sizes of all those terms add up to at most `|slopes|·sizes + |shift| + gap`.

        Args:
            low: The `inputs x B` lower ends.
            high: The upper ends.
            forms: The inputs' exact `inputs x (1 + d) x B` forms.
        """
        step = max(1, _BLOCK_ENTRIES // (self._widest * forms.shape[1]))
        if low.shape[1] > step:
            blocks = map(self.affine, *(x.split(step, -1) for x in (low, high, forms)))
            return AffineEnclosure(*(torch.cat(x, -1) for x in zip(*blocks, strict=True)))
        table, given = self._leaf_ranges(low, high), forms
        forms = given.new_zeros(self._size, *given.shape[1:])
        forms[: self._count] = given
        forms[self._count : self._count + len(self._constants), 0] = self._constants
        errors, sizes = torch.zeros_like(table[0]), forms.abs().sum(1)
        for one in self._steps:
            x, own = self._enclose_step(one, table), Range(*table[:, one.slots])
            slopes, shift, gap = _linearised(one.rule, x, own)
            form = (forms[one.args] * slopes[:, :, None]).sum(0)
            form[:, 0] += shift
            slopes, rounding = slopes.abs(), gamma(len(slopes) + 8)
            inherited = errors[one.args].add_(sizes[one.args], alpha=rounding)
            error = (
                inherited.mul_(slopes).sum(0).add_(gap).add_(shift.abs(), alpha=rounding)
            )
            error *= 1 + rounding
            middle, radius = middle_and_radius(own.low, own.high)
            spread = form[:, 1:].abs().sum(1).add_(error).mul_(1 + gamma(form.shape[1] + 2))
            is_flat = ~((error < radius) & (spread + form[:, 0]).isfinite())
            if is_flat.any():
                form.masked_fill_(is_flat[:, None], 0)
                form[:, 0] = middle.where(is_flat, form[:, 0])
                error = radius.mul_(1 + gamma(2)).where(is_flat, error)
                spread = error.where(is_flat, spread)
            forms[one.slots], errors[one.slots] = form, error
            sizes[one.slots] = form[:, 0].abs() + spread
            torch.fmax(own.low, round_down(form[:, 0] - spread), out=own.low)
            torch.fmin(own.high, round_up(form[:, 0] + spread), out=own.high)
        return AffineEnclosure(
            forms.index_select(0, self._rows),
            self.outputs(errors),
            *self.outputs(table[:2]),
        )


def _linearised(rule: Rule, x: Range, own: Range) -> tuple[Tensor, Tensor, Tensor]:
    """Return `slopes`, `shift` and `gap`, with `|y - slopes·x - shift| <= gap`.

    The rule gives a line below `y` and one above it. The slopes are their average, and
    what is left of each line is taken at its worst on the arguments' ranges.

    Rounding: the lines' coefficients have a few roundings, which with the `k + 6` here
    are relative to the sizes of their terms.
    """
    if isinstance(rule, Linear):
        zero = rule.weights.new_zeros(())
        return rule.weights, zero, zero
    ones, turn = torch.ones_like(own.low), torch.zeros_like(own.low, dtype=torch.long)
    below, above = (rule.line(weight, x, own, turn) for weight in (ones, -ones))
    slopes, rest = (below.slopes - above.slopes) / 2, (below.slopes + above.slopes) / 2
    least = torch.minimum(rest * x.low, rest * x.high).sum(0)
    low, high = below.constant + least, -above.constant - least
    size = ((below.slopes.abs() + above.slopes.abs()) * reach(x.low, x.high)).sum(0)
    size += below.constant.abs() + above.constant.abs()
    shift, gap = middle_and_radius(low, high)
    return slopes, shift, gap.abs_().add_(size, alpha=gamma(len(slopes) + 16))

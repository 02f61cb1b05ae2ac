"""What a formula reads of a warped column is within its range, and above its line."""

import pytest
import torch

from botorch_palm._driver.axis import Axis, Decoded
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import apply, column
from botorch_palm._problem.warping import Affine, Logarithm, Reversed, Warping

WARPINGS = [
    (Logarithm(),),
    (Reversed(Logarithm()),),
    (Affine(-9.0, 3.0), Logarithm(), Affine(0.4, -2.0)),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("steps", WARPINGS)
def test_ranges_and_lines_hold_at_and_beside_landmarks(steps, sign):
    marks, warping = torch.tensor([1e-3, 0.1, 0.3, 0.55, 1]).double(), Warping(steps)
    axis, raw, cpu = Axis(warping, marks), warping.inverse(column(0)), marks.device
    rule = Decoded(axis, Formula(raw, [column(0)], cpu, [raw]))
    formula = Formula(sign * apply(rule, column(0), raw), [column(0)], cpu)
    images = axis.encode(marks)
    assert axis.decode(images).equal(marks)
    middle = images.repeat(200)
    sides = 10 ** (-17 * torch.rand(2, 1000).double()) * (torch.rand(2, 1000) < 0.7)
    low, high = (
        end.clamp(*images.aminmax())[None] for end in (middle - sides[0], middle + sides[1])
    )
    table = formula.enclose(low, high)
    (slopes, constant), _ = formula.planes(table, torch.inf)
    assert (slopes != 0).double().mean() > 0.5
    for z in (low[0], middle, high[0]):
        truth = sign * axis.decode(z)
        assert (formula.floor(table) <= truth).all()
        assert (constant[0] + slopes[0, 0] * z <= truth).all()

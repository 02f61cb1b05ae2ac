"""Linear rows: their number costs no more than it must, and their scale does not matter."""

import pytest
import torch
from botorch.exceptions.errors import InfeasibilityError
from torch.nn.functional import normalize

from botorch_palm import optimize_posterior_mean_global
from botorch_palm._bounding.algebra.lagrangian import lagrangian
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.linear import LinearConstraints, most_rows
from test.bounding.test_small_problems import (
    F64,
    FEW,
    cautious,
    check,
    grid,
    model_of,
    unit_box,
)

pytestmark = pytest.mark.filterwarnings("ignore")


def around_a_ball(count, dim=3):
    """Rows that touch a ball of radius 0.2."""
    torch.manual_seed(count)
    normals = normalize(torch.randn(count, dim, dtype=F64))
    low = 0.6 * normals.sum(-1) - 0.2
    return LinearConstraints(normals, low, low + torch.inf, 0 * low)


def test_the_deepest_rows_keep_every_feasible_point_and_find_every_missed_row():
    linear = around_a_ball(3000)
    center, half = (
        0.3 + 0.6 * torch.rand(500, 3, dtype=F64),
        torch.rand(500, 3, dtype=F64) / 20,
    )
    boxes = Boxes(center - half, center + half, torch.zeros(500, dtype=torch.long))
    assert linear.on_unit_cube(boxes, most_rows(3))[0].shape == (500, most_rows(3), 3)
    trimmed = linear.tighten(boxes)
    is_missed = (center @ linear.matrix.T + half @ linear.matrix.abs().T < linear.low).any(
        -1
    )
    assert is_missed.any()
    assert (trimmed.lower > trimmed.upper).any(-1)[is_missed].all()

    objective, *cuts = (Polynomial(torch.randn(7, 500, dtype=F64), 3) for _ in range(31))
    cuts = [cut.lowered(4.0) for cut in cuts]
    below, checked = lagrangian(objective, cuts, linear, boxes), 0
    for s in 2 * torch.rand(20, 500, 3, dtype=F64) - 1:
        x = boxes.point(s)
        kept = ~linear.violation(x).any(-1)
        assert ((trimmed.lower <= x) & (x <= trimmed.upper))[kept].all()
        kept &= torch.stack([cut(s) for cut in cuts]).amax(0) <= 0
        assert (below(s) <= objective(s))[kept].all()
        checked += int(kept.sum())
    assert checked > 500


def test_hundreds_of_rows_close():
    model, linear = model_of(3), around_a_ball(450)
    rows = [
        (torch.arange(3), a, float(b))
        for a, b in zip(linear.matrix, linear.low, strict=True)
    ]
    result = optimize_posterior_mean_global(
        model, unit_box(3), inequality_constraints=rows, **FEW
    )
    points = 0.4 + 0.4 * grid(3)
    check(result, cautious(model, points[~linear.violation(points).any(-1)], 0))


@pytest.mark.parametrize("keyword", ["equality_constraints", "inequality_constraints"])
@pytest.mark.parametrize("num_discrete", [0, 2, 3])
def test_the_scale_of_a_row_does_not_matter(keyword, num_discrete):
    model, row = model_of(3, seed=1), torch.tensor([0.7, 0.7, -2.1], dtype=F64)
    levels = {column: [k / 10 for k in range(1, 11)] for column in range(num_discrete)}
    plain, *others = (
        optimize_posterior_mean_global(
            model,
            unit_box(3),
            discrete_dims=levels,
            **{keyword: [(torch.arange(3), scale * row, 0.0)]},
            **FEW,
        )
        for scale in (1, 1e-200, 1e-12, 1e12, 1e200)
    )
    for result in others:
        check(result, plain.value)
        assert result.value == pytest.approx(float(plain.value), abs=1e-3)


@pytest.mark.parametrize("levels", [None, {1: [0.0, 0.5, 1.0]}])
def test_a_missed_row_on_fixed_columns_is_infeasible(levels):
    with pytest.raises(InfeasibilityError):
        optimize_posterior_mean_global(
            model_of(3),
            unit_box(3),
            fixed_features_list=[{0: 0.9, 2: 0.0}, {0: 0.9, 2: 1.0}],
            discrete_dims=levels,
            inequality_constraints=[(torch.tensor([0]), torch.tensor([-1.0]), -0.8)],
            **FEW,
        )


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_row_on_levels_has_one_tolerance_at_any_scale(scale):
    row = torch.tensor([scale, scale], dtype=F64)
    result = optimize_posterior_mean_global(
        model_of(2),
        unit_box(2),
        discrete_dims={0: [0.0, 0.5], 1: [0.0, 0.5]},
        equality_constraints=[(torch.arange(2), row, scale * (1 + 3e-9))],
    )
    assert result.candidate.tolist() == [[0.5, 0.5]]

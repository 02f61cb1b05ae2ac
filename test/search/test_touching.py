import pytest
import torch

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search.touching import touching


def random_boxes(count, cases):
    """Their ends lie on a grid, so many pairs share only a face."""
    lower = torch.randint(40, (count, 3)).double()
    return Boxes(
        lower, lower + torch.randint(4, (count, 3)), torch.randint(cases, (count,))
    )


@pytest.mark.parametrize(("count", "cases"), [(0, 1), (30, 1), (1500, 1), (1500, 5)])
def test_all_touching_pairs_are_found_once(count, cases):
    torch.manual_seed(count)
    first, second = random_boxes(count, cases), random_boxes(1000, cases)
    overlap = first.upper[:, None].minimum(second.upper)
    overlap -= first.lower[:, None].maximum(second.lower)
    expected = (overlap >= 0).all(-1) & (first.case[:, None] == second.case)
    assert sorted(touching(first, second).T.tolist()) == expected.nonzero().tolist()

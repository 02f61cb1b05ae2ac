"""The frozen instances, whose optima are known."""

import json

import pytest

from benchmarks.instances import frozen
from botorch_palm import optimize_posterior_mean_global
from test.models import SHARED, needs_shared, predict

pytestmark = needs_shared

FOLDER = SHARED / "instances"
OPTIMA = json.loads((FOLDER / "optima.json").read_text()) if FOLDER.is_dir() else {}
PUBLISHED = {"paper_autoam": (-1.60, 5e-3), "paper_eggholder_n1000": (-4.53539, 5e-6)}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.usefixtures("limits_expected")
def test_instance(name):
    instance = frozen(FOLDER / f"{name}.npz")
    sign = 1 if instance.maximize else -1
    known = predict(
        instance.model, instance.bounds.new_tensor(OPTIMA[name]["x"]).view(1, -1)
    )
    proved, cut_short = (
        optimize_posterior_mean_global(
            instance.model,
            instance.bounds,
            maximize=instance.maximize,
            timeout_sec=None,
            max_nodes=limit,
        )
        for limit in (500_000, 1)
    )
    assert proved.status == "optimal"
    assert proved.gap <= 1.001e-4
    for result in (proved, cut_short):
        assert sign * result.bound >= sign * known
    if OPTIMA[name]["multistart_misses_of_10"] <= 5:
        assert sign * cut_short.value >= sign * known - 1e-3
    if name in PUBLISHED:
        value, digits = PUBLISHED[name]
        assert float(proved.value) == pytest.approx(value, abs=digits)

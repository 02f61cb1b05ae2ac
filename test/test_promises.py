"""What was written against a release, or stored with one, keeps working."""

import inspect
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import botorch_palm
from benchmarks.instances import frozen
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm import plotting
from test.models import data, unit_box

RELEASED = Path(__file__).parent / "released"


def signature(member):
    """List each parameter as its name, its kind and its default."""
    parameters = inspect.signature(member).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def public_interface():
    names = {n: getattr(m, n) for m in (botorch_palm, plotting) for n in m.__all__}
    names["KernelSum.from_model"] = botorch_palm.KernelSum.from_model
    return {
        name: {
            "parameters": [] if name == "Status" else signature(member),
            "attributes": [a for a in vars(member) if not a.startswith("_")],
        }
        for name, member in names.items()
    }


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem
)
def test_released_names_and_arguments_are_kept(path):
    now = public_interface()
    for name, then in json.loads(path.read_text("utf-8")).items():
        assert {*then["attributes"]} <= {*now[name]["attributes"]}
        parameters = now[name]["parameters"]
        assert all(parameter in parameters for parameter in then["parameters"]), name
        by_position = [p for p in then["parameters"] if "POSITIONAL" in p[1]]
        assert parameters[: len(by_position)] == by_position
        added = [p for p in parameters if p not in then["parameters"]]
        assert all("empty" not in default for _, _, default in added)


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("17a01b4", {}),
        ("17a01b4_switches", {"fixed_features": {1: 1.0}}),
        ("6685e45", {}),
        ("6685e45_models", {"fixed_features": {1: 1.0}}),
    ],
)
def test_released_pickles_open_whole(name, space):
    pairs = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    assert len(pairs) > 1
    for mean, stored in pairs:
        assert float(mean(stored.candidate)) == pytest.approx(
            float(stored.value), abs=1e-12
        )
        again = optimize(mean, unit_box(2), **space)
        assert again.status == "optimal"
        assert stored.value <= again.bound
        assert again.value <= stored.bound
        assert stored.history[-1].bound == stored.bound
        assert stored.status in repr(stored)
        assert stored.status in stored._repr_html_()
        copy, points = pickle.loads(pickle.dumps(mean)), torch.rand(9, 2).double()
        points[:, 1] = 1
        assert repr(copy) == repr(mean)
        assert torch.equal(copy(points), mean(points))
        assert torch.equal(optimize(copy, unit_box(2), **space).bound, again.bound)


def test_released_reports_open_whole():
    stored = pickle.loads((RELEASED / "6685e45_reports.pickle").read_bytes())
    assert stored["cut short"].status == "node_limit"
    assert "A proof needs" in repr(stored["cut short"])
    assert stored["state"].num_nodes == stored["cut short"].num_nodes == 300
    assert stored["settings"] == botorch_palm.PalmMean(rho=0.1)
    assert stored["recommendation"].parameters == {"heat": 1.5, "metal": "Cu"}
    assert "A proof needs" in repr(stored["recommendation"])


def test_a_kernel_sum_with_no_switch_is_stored_without_private_classes():
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("botorch_palm") or name == "KernelSum"
            return super().find_class(module, name)

    pairs = pickle.loads((RELEASED / "6685e45_models.pickle").read_bytes())
    for mean, _ in pairs[:3]:
        mean.note = "mine"
        assert Watching(io.BytesIO(pickle.dumps(mean))).load().note == "mine"


def test_a_kernel_sum_from_a_later_format_is_refused():
    mean = botorch_palm.KernelSum([[0.0]], [1.0], 1.0)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        mean.__setstate__(mean.__getstate__() | {"format": 99})


def test_the_benchmarks_file_format_opens(tmp_path):
    x, y = data(unit_box(2))
    numbers = {
        "lengthscale": [0.3, 0.4],
        "outputscale": 1.2,
        "noise": 0.01,
        "constant": 0.1,
    }
    arrays = {"train_X": x, "train_Y": y[:, 0], "bounds": unit_box(2), "maximize": False}
    np.savez(tmp_path / "stored.npz", kernel="matern32", **numbers, **arrays)
    instance = frozen(tmp_path / "stored.npz")
    mean = botorch_palm.KernelSum.from_model(instance.model)
    assert (mean.kernel, instance.maximize) == ("matern32", False)
    torch.testing.assert_close(mean.lengthscale, x.new_tensor(numbers["lengthscale"]))

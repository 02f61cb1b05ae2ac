"""The manual's examples and notebooks that need a framework."""

import pytest

from test.manual import (
    FRAMEWORKS,
    NOTEBOOKS,
    assert_notebook_runs,
    examples,
    frameworks_in,
    read,
    run,
)

SHARED, *SECTIONS = read(FRAMEWORKS).split("\n## ")
RECIPES = {section.splitlines()[0]: section for section in SECTIONS if examples(section)}


def require_frameworks(text):
    for package in frameworks_in(text):
        pytest.importorskip(package, reason="needs the frameworks extra")


@pytest.mark.parametrize("heading", RECIPES)
def test_recipe(heading):
    recipe = examples(SHARED) + examples(RECIPES[heading])
    require_frameworks("".join(recipe))
    assert run(recipe).status == "optimal"


@pytest.mark.parametrize(
    "path",
    [path for path in NOTEBOOKS if frameworks_in(read(path))],
    ids=lambda path: path.stem,
)
def test_notebook(path, tmp_path, monkeypatch):
    require_frameworks(read(path))
    assert_notebook_runs(path, tmp_path, monkeypatch)

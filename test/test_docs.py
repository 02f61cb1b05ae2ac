"""The README's and the docs' examples run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from test.models import fitted, unit_box

UNIT = unit_box(2)
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FRAMEWORKS = ROOT / "docs" / "frameworks.md"
PACKAGES = {"BayBE": "baybe", "BoFire": "bofire", "Ax": "ax", "scikit-learn": "sklearn"}


def examples(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run(blocks, **names):
    """Run the blocks in one namespace, and return the last `result` that they made."""
    names["__name__"] = "__main__"
    for block in blocks:
        exec(block, names)
    return names["result"]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != FRAMEWORKS and examples(read(page))],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"model": fitted(UNIT), "bounds": UNIT} if page.name == "README.md" else {}
    assert run(examples(read(page)), **given).status == "optimal"


@pytest.mark.parametrize("heading", PACKAGES)
def test_recipe(heading):
    pytest.importorskip(PACKAGES[heading], reason="needs the frameworks extra")
    shared, *sections = read(FRAMEWORKS).split("\n## ")
    (recipe,) = (section for section in sections if section.startswith(heading))
    assert run(examples(shared) + examples(recipe)).status == "optimal"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs

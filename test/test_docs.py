"""The README's and the docs' examples run, and their links lead somewhere."""

import re

import pytest

from test.manual import FRAMEWORKS, ROOT, examples, read, run
from test.models import fitted, unit_box

UNIT = unit_box(2)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != FRAMEWORKS and examples(read(page))],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {}
    if page.name == "README.md":
        two = fitted(UNIT, outputs=2)
        given = {"model": fitted(UNIT), "model_of_two_outputs": two, "bounds": UNIT}
    assert run(examples(read(page)), **given).status == "optimal"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs

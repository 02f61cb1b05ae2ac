"""Every notebook runs from top to bottom, and is stored with a picture."""

import nbformat
import pytest

from test.manual import (
    NOTEBOOKS,
    ROOT,
    assert_notebook_runs,
    frameworks_in,
    has_picture,
    read,
)
from tutorials.refresh import tagged_pictures


@pytest.mark.parametrize(
    "path",
    [path for path in NOTEBOOKS if not frameworks_in(read(path))],
    ids=lambda path: path.stem,
)
def test_notebook(path, tmp_path, monkeypatch):
    assert_notebook_runs(path, tmp_path, monkeypatch)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_picture_is_stored(path):
    assert has_picture(nbformat.read(path, as_version=4))


def test_the_readmes_picture_is_the_one_that_its_notebook_stores():
    notebook = nbformat.read(ROOT / "tutorials" / "3_how_it_works.ipynb", as_version=4)
    picture = (ROOT / "docs" / "search.png").resolve()
    assert tagged_pictures(notebook)[picture] == picture.read_bytes()

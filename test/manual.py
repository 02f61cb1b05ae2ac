"""Reading and running the manual's examples and notebooks."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
FRAMEWORKS = ROOT / "docs" / "frameworks.md"
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def read(page):
    return page.read_text(encoding="utf-8")


def examples(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def frameworks_in(text):
    """Return the packages whose adapters a text imports."""
    return re.findall(r"from botorch_palm\.integration\.(\w+) import", text)


def run(blocks, **names):
    """Run the blocks in one namespace, and return the last `result` that they made."""
    names["__name__"] = "__main__"
    for block in blocks:
        exec(block, names)
    return names["result"]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_picture(notebook):
    return any("image/png" in output.get("data", ()) for output in outputs(notebook))


def assert_notebook_runs(path, folder, monkeypatch):
    """Run a notebook in `folder`, and check that it proves an optimum and draws."""
    monkeypatch.chdir(folder)
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute()
    shown = str(outputs(notebook))
    assert "optimal" in shown or "<= minimum <=" in shown
    assert has_picture(notebook)

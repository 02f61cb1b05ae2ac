"""Run notebooks, store their outputs, and copy their pictures into the manual.

A cell's picture is copied if the cell has a tag that names a file, as `docs/search.png`
does in the third notebook.
"""

import argparse
import base64
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parent


def tagged_pictures(notebook: nbformat.NotebookNode) -> dict[Path, bytes]:
    """Return the stored picture of each cell that names a file, by that file's path."""
    return {
        TUTORIALS.parent / tag: base64.b64decode(cell.outputs[-1].data["image/png"])
        for cell in notebook.cells
        for tag in cell.metadata.get("tags", [])
        if tag.endswith(".png")
    }


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    nbformat.write(notebook, path)
    for file, picture in tagged_pictures(notebook).items():
        file.write_bytes(picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    for path in parser.parse_args().notebooks or sorted(TUTORIALS.glob("*.ipynb")):
        refresh(path)

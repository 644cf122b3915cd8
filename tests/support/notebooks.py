"""Running the notebooks. As a command, it stores them with their outputs: `make notebooks`."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def executed(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": str(folder)}}
    ).execute()
    return notebook


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


if __name__ == "__main__":
    os.environ.pop("MFDLM_DATA", None)
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        with tempfile.TemporaryDirectory() as folder:
            notebook = executed(path, folder)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            # Progress bars go, and warnings stay.
            cell.outputs = [
                own for own in cell.outputs if own.get("name") != "stderr" or "ConvergenceWarning" in own.text
            ]
        nbformat.write(notebook, path)

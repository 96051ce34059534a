"""Run each notebook in a scratch folder, and store its tables and pictures in it."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

os.environ.pop("MPLBACKEND", None)
for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    book = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(book, resources=resources, record_timing=False).execute()
    for cell in book.cells:
        if cell.cell_type == "code":  # Notices may tell of compiling, or name the scratch folder.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(book, path)

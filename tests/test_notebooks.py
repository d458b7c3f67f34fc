"""The notebooks run, and are stored so that they read well in a browser."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
ABSOLUTE_PATH = re.compile(r"(?<![\w<)])/[\w.-]+/[\w./-]*\.py\b|\b[A-Z]:\\")

pytestmark = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def warning_count(notebook):
    return sum(output.get("text", "").count("Warning: ") for output in outputs(notebook))


def test_is_stored_with_the_outputs_of_one_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) > 0


def test_is_under_one_megabyte(path):
    assert path.stat().st_size < 1_000_000


def test_shows_no_path_of_the_machine_that_ran_it(path):
    for output in outputs(nbformat.read(path, as_version=4)):
        assert not ABSOLUTE_PATH.search(output.get("text", ""))


@pytest.mark.slow
def test_executes_with_the_stored_figures_and_warnings(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then shows figures inline
    folder = shutil.copytree(FOLDER, tmp_path / "notebooks")
    stored = nbformat.read(path, as_version=4)
    fresh = NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute(cwd=folder)
    assert (figures(fresh), warning_count(fresh)) == (figures(stored), warning_count(stored))

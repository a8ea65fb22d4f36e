import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

REDUCED = "TRIALS, REPEATS, WORKERS = 256, 2, 1"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_with_its_plots_and_runs(path, monkeypatch):
    def plots():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = plots()
    for cell in notebook.cells:
        if "size" in cell.metadata.get("tags", []):
            cell.source = REDUCED
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
    assert plots() == stored > 0

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

from tests.support import ROOT

REDUCED = """
TRIALS, REPEATS, WORKERS, STEP, QUBITS = 256, 2, 1, 10, 4
BITS, SCALES, SHOTS = [2], [1], 256
"""


@pytest.fixture(scope="module")
def kernel():
    """One kernel for all, since importing takes longer than most notebooks do."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    yield manager
    if manager.has_kernel:
        manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_with_pictures_and_no_error(path):
    outputs = [each for cell in nbformat.read(path, 4).cells for each in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_with_its_plots_and_runs(path, kernel, monkeypatch):
    def plots():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = plots()
    for cell in notebook.cells:
        if "size" in cell.metadata.get("tags", []):
            cell.source = REDUCED
    monkeypatch.delenv("MPLBACKEND")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, kernel, resources={"metadata": {"path": path.parent}})
    client.execute()
    client.kc.stop_channels()
    assert plots() == stored > 0

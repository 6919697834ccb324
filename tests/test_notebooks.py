"""The notebooks run."""

import nbclient
import nbformat
import pytest

from tests.folders import HANG_SECONDS, ROOT


@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_runs_at_a_small_size_and_draws(name):
    notebook = nbformat.read(ROOT / "notebooks" / name, 4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source = "runs, epochs = 3, 2"
    nbclient.NotebookClient(notebook, timeout=HANG_SECONDS).execute(cwd=ROOT)
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))

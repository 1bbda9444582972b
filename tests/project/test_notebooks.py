"""The notebooks run, with the checks that they hold, and are stored without outputs."""

import nbclient
import nbformat
import pytest
from support import launch

NOTEBOOKS = sorted((launch.ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(launch.ROOT))
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)

    client = nbclient.NotebookClient(notebook, timeout=120)
    # Its stand-in for a slider's output stalls until the timeout. Without, that is the cell's own.
    client.widget_registry = {}
    client.execute(cwd=tmp_path)
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2

"""Run the notebooks, for `make notebooks`."""

import os
import tempfile
from pathlib import Path

import nbclient
import nbformat
import pytest
from traitlets.config import Config

FOLDER = Path(__file__).parents[1] / "notebooks"


def without_notices(notebook):
    """Whether a compilation is long enough for a notice depends on the machine."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if not is_notice(x)]
    return notebook


def is_notice(output):
    lines = output.get("text", "").splitlines()
    return bool(lines) and all(line.startswith("jaxssm is compiling") for line in lines)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_with_no_error(path, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as sockets:
        # Kernels that start together can pick the same TCP port, so each talks through files.
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{sockets}/kernel"}})
        nbclient.NotebookClient(notebook, config=config, record_timing=False).execute(cwd=FOLDER)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if os.environ.get("SAVE"):
        nbformat.write(without_notices(notebook), path)

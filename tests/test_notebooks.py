from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def get_output_types(notebook):
    return [{output.output_type for output in cell.get("outputs", [])} - {"stream"} for cell in notebook.cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_matches_stored_output_types(tmp_path, monkeypatch, path):
    monkeypatch.delenv("MPLBACKEND")
    stored, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    nbclient.NotebookClient(fresh, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(get_output_types(stored))
    assert get_output_types(fresh) == get_output_types(stored)

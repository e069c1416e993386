import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("colab/*.ipynb"))


def code_of(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_video_and_plots(path, tmp_path):
    notebook = nbformat.read(path, 4)
    settings = {"JAXNERV_NOTEBOOK_MODE": "quick", "PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}})
    client.execute(env=os.environ | settings)
    shown = [x.get("data", {}) for cell in notebook.cells for x in cell.get("outputs", [])]
    assert any("<video" in x.get("text/html", "") for x in shown)
    assert any("image/png" in x for x in shown)


def test_all_four_begin_alike_and_hold_no_outputs():
    assert len(NOTEBOOKS) == 4
    assert len({code_of(path)[0].source for path in NOTEBOOKS}) == 1
    assert not any(cell.outputs for path in NOTEBOOKS for cell in code_of(path))


@pytest.fixture
def install(monkeypatch):
    """Runs the first cell where nothing is installed, and returns what it asks of pip."""

    def run(folder, address):
        asked = []

        def pip(words, **_):
            asked.append(words[-1])
            return subprocess.CompletedProcess(words, "missing" in address, stderr=b"not found")

        cell = code_of(NOTEBOOKS[0])[0].source.replace('= ""', f"= {address!r}", 1)
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.setattr(sys, "path", [*sys.path])
            patch.setattr(importlib.util, "find_spec", lambda name: None)
            patch.setattr(subprocess, "run", pip)
            exec(cell, {})
        return asked

    return run


def test_the_first_cell_installs_the_checkout_or_an_address_and_never_a_name(install, tmp_path):
    assert install(ROOT / "colab", "file:///elsewhere") == [str(ROOT)]
    assert install(tmp_path, " file:///some/where ") == ["git+file:///some/where"]
    with pytest.raises(RuntimeError, match="not found"):
        install(tmp_path, "file:///missing")
    for address in ("", "jaxnerv"):
        with pytest.raises(ValueError, match="not on PyPI"):
            install(tmp_path, address)

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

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

    def run(folder, given="", *, typed=None, uploaded=None):
        asked = []

        def pip(words, **_):
            asked.append(words[-1])
            return subprocess.CompletedProcess(words, "missing" in given, stderr=b"not found")

        cell = code_of(NOTEBOOKS[0])[0].source.replace('= ""', f"= {given!r}", 1)
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.setattr(sys, "path", [*sys.path])
            patch.setattr(importlib.util, "find_spec", lambda name: None)
            patch.setattr(subprocess, "run", pip)
            if uploaded is not None:
                files = SimpleNamespace(upload=lambda: uploaded)
                patch.setitem(sys.modules, "google.colab", SimpleNamespace(files=files))
            exec(cell, {"input": lambda prompt: typed})
        return asked

    return run


def test_the_first_cell_installs_the_checkout_or_an_address(install, tmp_path):
    assert install(ROOT / "colab", "file:///elsewhere") == [str(ROOT)]
    assert install(tmp_path, " file:///some/where ") == ["git+file:///some/where"]
    with pytest.raises(RuntimeError, match="not found"):
        install(tmp_path, "file:///missing")


@pytest.mark.parametrize("name", ["jaxnerv-main.zip", "jaxnerv-0.1.0-py3-none-any.whl"])
def test_given_no_address_it_asks_for_a_file(install, tmp_path, name):
    (file := tmp_path.resolve() / name).touch()
    assert install(tmp_path, uploaded={name: b""}) == [str(file)]
    assert install(tmp_path, typed=f" {name}") == install(tmp_path, name) == [str(file)]


def test_it_never_installs_a_bare_name_and_does_not_fail_without_a_file(install, tmp_path, capsys):
    assert install(tmp_path, "jaxnerv") == install(tmp_path, uploaded={}) == []
    assert capsys.readouterr().out.count("nothing was installed") == 2

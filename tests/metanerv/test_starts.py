import json
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy

import jaxnerv
from jaxnerv.errors import InputError
from jaxnerv.metanerv.starts import load_start, save_start

SHIPPED = Path(jaxnerv.__file__).parent / "assets" / "starts"


def test_round_trip_through_a_runs_folder(tmp_path):
    learned = load_start("natural")
    save_start(tmp_path / "start.safetensors", learned)
    again = load_start(tmp_path)
    assert (again.model, again.loss, again.clip_shape) == (
        learned.model,
        learned.loss,
        learned.clip_shape,
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, again.start, learned.start))


@pytest.mark.parametrize("name", ["general", "natural", "ultrasound"])
def test_shipped_starts_are_small_and_have_cards(name):
    assert load_start(name).start.steps == 3
    assert (SHIPPED / f"{name}.safetensors").stat().st_size <= 3_000_000
    assert "CC BY" in (SHIPPED / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda tensors, about: about.update(version=2), "newer"),
        (lambda tensors, about: about.update(frames=0), "damaged"),
        (lambda tensors, about: about.update(loss={"l1": "x"}), "damaged"),
        (lambda tensors, about: about["model"].update(stem=3), "damaged"),
        (lambda tensors, about: about["model"].update(model="later"), "no model"),
        (lambda tensors, about: about.clear(), "no jaxnerv start"),
        (lambda tensors, about: tensors.popitem(), "damaged"),
        (lambda tensors, about: tensors["params/stem/bias"].fill(np.nan), "damaged"),
    ],
)
def test_an_altered_file_is_refused_by_name(tmp_path, edit, cause):
    tensors = safetensors.numpy.load_file(SHIPPED / "natural.safetensors")
    with safetensors.safe_open(SHIPPED / "natural.safetensors", "numpy") as file:
        about = json.loads(file.metadata()["jaxnerv"])
    edit(tensors, about)
    safetensors.numpy.save_file(tensors, tmp_path / "edited", {"jaxnerv": json.dumps(about)})
    with pytest.raises(InputError, match=f"edited.*{cause}"):
        load_start(tmp_path / "edited")


def test_cut_and_missing_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes((SHIPPED / "natural.safetensors").read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        load_start(tmp_path / "cut")
    with pytest.raises(InputError, match="natural, ultrasound"):
        load_start("naturel")

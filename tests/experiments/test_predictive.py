import json

import jax
import numpy as np
import pytest

import jaxnerv
from experiments.assets.predictive import __main__ as training
from experiments.assets.predictive import cleanup as cleanup_training
from experiments.assets.predictive import entropy
from experiments.common import footage
from experiments.predictive import parts
from jaxnerv.methods.predictive import cleanup, entropy_model
from jaxnerv.video import read_video

RANDOM = np.random.default_rng(0)


def shaken(params, spread):
    return {x: np.float32(y + RANDOM.normal(0, spread, y.shape)) for x, y in params.items()}


def test_the_fair_test_moves_the_grid_by_an_odd_number_of_pixels():
    frames = RANDOM.integers(256, size=(2, 240, 320, 3), dtype=np.uint8)
    assert np.array_equal(footage.off_grid(read_video(frames)).frames, frames[:, 3:227, 5:309])
    with pytest.raises(jaxnerv.InputError, match="21x19"):
        footage.off_grid(read_video(frames[:, :18]))


def test_the_clean_up_in_integers_is_the_one_that_was_trained():
    params = shaken(cleanup_training.initial(jax.random.key(0)), 0.03)
    inputs = RANDOM.integers(-40, 40, (8, 12, 32)).astype(np.float32)
    in_steps = np.asarray(cleanup_training.apply(params, inputs[None] / cleanup.SCALE))[0]
    step = 512  # in the planes' units, at the index 112
    found = cleanup.correction(cleanup_training.in_integers(params), inputs, np.full((1, 1), 112))
    found = np.reshape(found, (3, 8, 2, 12, 2)).transpose(1, 3, 0, 2, 4).reshape(8, 12, 12)
    assert np.std(found - step * in_steps) < 0.1 * np.std(found)


def test_the_entropy_model_in_integers_is_the_one_that_was_trained():
    params = shaken(entropy.initial(jax.random.key(0)), 0.1)
    around = RANDOM.integers(0, 40, (200, params["tile"].shape[1]))
    logits = entropy_model.flag_logits(params, (1, 2), around / 16, lambda x, _: x.clip(0))
    model = entropy_model.EntropyModel(entropy.in_integers(params))
    odds = model.frequencies[model.flag_tables(1, 2, around), 1] / 2**16
    assert np.std(logits) > 0.3
    np.testing.assert_allclose(np.log(odds / (1 - odds)), logits, atol=0.2)


@pytest.mark.manual
def test_trained_networks_encode_and_are_asked_for_by_the_decoder(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(training, "_SIZE", (72, 72))
    video = read_video(jaxnerv.sample_clip(), size=(72, 72), frames=slice(9))
    (tmp_path / "clips").mkdir()
    np.save(tmp_path / "clips" / "a.npy", video.frames)
    sizes = []
    for steps in ("1", "200"):
        out = str(tmp_path / steps)
        counts = ["--runs", "4", "--entropy-steps", steps, "--cleanup-steps", "1"]
        assert training.main([str(tmp_path / "clips"), "--out", out, *counts, "--json"]) == 0
        checksum, file = json.loads(capsys.readouterr().out)["checksum"], tmp_path / f"{steps}.nerv"
        sizes.append(jaxnerv.encode(video, file, model="predictive", weights=out, quality=33).bytes)
    assert sizes[1] < 0.95 * sizes[0]
    assert jaxnerv.compare(video, jaxnerv.decode(file, weights=out)).psnr > 32.5
    with pytest.raises(jaxnerv.InputError, match=checksum):
        jaxnerv.decode(file)


def test_each_part_that_is_left_out_exists():
    assert all(hasattr(x, name) for row in parts._CHANGES.values() for x, name, _ in row)

import dataclasses
import json

import jax
import numpy as np
import pytest

import jaxnerv
from experiments.metanerv import ladder
from jaxnerv import learn, losses
from jaxnerv.cli import meta_train
from jaxnerv.errors import InputError
from jaxnerv.metanerv import enerv
from jaxnerv.metanerv.config import PRESETS
from jaxnerv.metanerv.training import random_weights
from jaxnerv.run import folders

MODEL = dataclasses.replace(
    PRESETS["small-enerv"].model, size=(16, 12), strides=(4,), widths=(24,), seed_width=24
)


def test_conditioning_makes_the_addresses_orthogonal_and_three_steps_fill_the_memory():
    frames = jaxnerv.read_video(jaxnerv.sample_clip(), frames=slice(0, 60, 20), size=(16, 12))
    clip, loss_fn = learn.make_clip(MODEL, frames.frames), learn.clip_loss(MODEL, loss=losses.MSE)

    @jax.jit
    def begun(key):
        plain = random_weights(key, MODEL, gain=2.2)
        params = enerv.conditioned_weights(key, MODEL, clip.inputs, gain=2.2)
        rates = enerv.conditioned_rates(loss_fn, params, clip, share=0.05)
        adapted, _ = learn.adapt(loss_fn, learn.init_start(params, steps=3, rate=rates), clip)
        products = [enerv.address_products(MODEL, x, clip.inputs) for x in (plain, params, adapted)]
        return products, loss_fn(adapted, clip) / loss_fn(params, clip)

    (plain, before, after), left = begun(jax.random.key(0))
    assert np.linalg.cond(before) < 5 < np.linalg.cond(plain) / 4
    np.testing.assert_allclose(after, before, atol=1e-3)
    assert left == pytest.approx(0.95**3, abs=0.04)


def test_only_enerv_can_be_conditioned():
    with pytest.raises(InputError, match="Only E-NeRV"):
        dataclasses.replace(PRESETS["small"], conditioned=True)


@pytest.mark.parametrize("preset", ["small-enerv", "paper"])
def test_a_run_of_the_first_release_keeps_its_settings(preset, tmp_path, request):
    stored = json.loads((request.path.parent / "first_presets.json").read_text())[preset]
    flags = meta_train.Flags(preset=preset, out=tmp_path / "run")
    assert meta_train.resolve(flags).conditioned
    assert (meta_train.resolve(flags).augment == "none") == (preset == "paper")
    with folders.claim(flags.out, stored, {}):
        (flags.out / "checkpoints" / "1").mkdir(parents=True)
    assert json.loads(json.dumps(meta_train.resolve(flags).to_dict())) == stored


def test_a_rung_keeps_the_seed_map_and_divides_the_rest():
    paper = PRESETS["paper"].model
    quarter = ladder.rung(paper, 4)
    assert (quarter.size, quarter.seed_size) == ((80, 60), (4, 3))
    assert (quarter.seed_width, quarter.widths) == (49, (147, 73, 36))
    assert ladder.rung(paper, 1) == paper
    for model, divisor in [(paper, 3), (paper, 0), (paper, 32), (PRESETS["small"].model, 2)]:
        with pytest.raises(InputError, match="rung"):
            ladder.rung(model, divisor)

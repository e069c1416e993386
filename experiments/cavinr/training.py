"""CAVINR's studies that train models, or that look at a training step."""

import dataclasses
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.common.bench import compiled_bytes, median_seconds
from experiments.common.commands import command
from experiments.common.flops import product_flops
from jaxnerv import learn
from jaxnerv.cavinr.config import PRESETS, CAVINRTrainConfig
from jaxnerv.cavinr.pipeline import whole
from jaxnerv.cavinr.scoring import score_model
from jaxnerv.cavinr.trained import load_model
from jaxnerv.cavinr.training import examples_of, optimiser_of
from jaxnerv.cli import cavinr_train
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.splits import split_clips
from jaxnerv.errors import InputError
from jaxnerv.learn.amortised import reconstruction_loss
from jaxnerv.models.contract import count_values
from jaxnerv.models.hypernetwork import HypernetworkConfig

Rows = dict[str, dict[str, Any]]

VARIANTS: dict[str, dict[str, Any]] = {
    "CAVINR": {},
    "without YUV": {"yuv": "off"},
    "without block queries": {"block_queries": "off"},
    "without the convolutional tokenizer": {"convolutional_tokenizer": "off"},
    "without axis-adaptive encoding": {"axis_adaptive": "off"},
    **{f"temperature {x}": {"temperature": x} for x in (0.1, 0.2, 0.7, 1.0)},
    "without anchors": {"anchored": "off"},
    "AdamW at 1e-4": {"optimiser": "adamw", "rate": 1e-4},
    "AdamW at 3e-3": {"optimiser": "adamw", "rate": 3e-3},
    "another seed": {"seed": 1},
}
SENSITIVITY: Rows = {
    "CAVINR": {},
    **{f"sigma {x}": {"sigma": x} for x in (8.0, 32.0)},
    "2 layers": {"layers": 2},
    "MLP of 4": {"mlp_depth": 4},
    "8 frames": {"frames": 8},
    "32x32": {"size": "32x32"},
}
_BASELINE_RATES = (5e-3, 1.5e-2, 4e-2)


def ablation(flags: cavinr_train.Flags) -> Rows:
    """Table 3, figure 5 and tables 1 and 2: runs of equal steps, which each change one thing."""
    variants = VARIANTS | _at_each_rate("ANR", "FastNeRV")
    return _compare(
        flags, variants | {"ANR without anchors": {"preset": "small-anr", "anchored": "off"}}
    )


def perceptrons(flags: cavinr_train.Flags) -> Rows:
    """The rest of table 1."""
    return _compare(flags, _at_each_rate("TransINR", "GINR"))


def sensitivity(flags: cavinr_train.Flags) -> Rows:
    """Figures 9 to 11, and the longer and larger clips of tables 1 and 5."""
    return _compare(flags, SENSITIVITY)


def _at_each_rate(*names: str) -> Rows:
    return {
        f"{name} at {rate}": {"preset": f"small-{name.lower()}", "rate": rate}
        for name in names
        for rate in _BASELINE_RATES
    }


def _compare(flags: cavinr_train.Flags, variants: Rows) -> Rows:
    if flags.preset != "small":
        raise InputError("This study compares the small presets. Leave out --preset.")
    kept = "psnr", "ssim", "thumbnail_psnr", "params", "values", "skipped_steps"
    runs = {name: _train(flags, name, **changes) for name, changes in variants.items()}
    return {name: {key: run[key] for key in kept} for name, run in runs.items()}


def flops() -> Rows:
    """Table 7: the products that decoding takes for each frame of 256×256, as traced."""
    rows = {}
    for name in ("s", "anr", "fastnerv", "transinr", "ginr"):
        model = PRESETS[name].model
        weights, apply = {"params": model.weight_shapes()}, model.build().apply
        clip = jax.ShapeDtypeStruct((model.clip_frames, *model.clip_size[::-1], 3), np.float32)
        encoding, tokens = jax.make_jaxpr(partial(apply, method="encode"), return_shape=True)(
            weights, clip
        )
        parts = {
            "encode": encoding,
            "decode": jax.make_jaxpr(partial(apply, method="decode"))(weights, tokens),
        }
        rows[name] = {
            f"{k}_gigaflop": product_flops(x) / model.clip_frames / 1e9 for k, x in parts.items()
        }
    return rows


def transfer(flags: cavinr_train.Flags, domains: Sequence[Path]) -> Rows:
    """Trains on each folder's train/ for equal steps, and scores on every folder's test/."""
    if len(domains) < 2:
        raise InputError("--study transfer needs two or more --sets, each with train/ and test/.")
    shape = whole(cavinr_train.resolve(flags))
    unseen = {x.name: [y for _, y in ClipSet(split_clips(x)[1], shape).openings()] for x in domains}
    rows = {}
    for domain in domains:
        trained = load_model(_train(flags, domain.name, data=domain, unseen=None)["out"])
        rows[domain.name] = {name: score_model(trained, clips) for name, clips in unseen.items()}
    return rows


def cost() -> Rows:
    """The three small models' time and memory, each scoring every pixel of its batch."""
    rows = {}
    for name in ("small", "small-anr", "small-fastnerv"):
        settings = dataclasses.replace(PRESETS[name], samples=0, between_frames=0, token_cost=0)
        model, (step, state, batch) = settings.model, step_of(settings)
        state = jax.jit(partial(_first_state, settings))()
        apply: Any = partial(model.build().apply, {"params": state.params})
        clips = batch.clips / np.float32(255)
        encode, decode = (jax.jit(jax.vmap(partial(apply, method=x))) for x in ("encode", "decode"))
        compiled = jax.jit(step).lower(state, batch).compile()
        rows[name] = {
            "step_megabytes": compiled_bytes(compiled) / 1e6,
            "step_seconds": median_seconds(partial(compiled, state, batch), rounds=25),
            "encode_seconds": median_seconds(partial(encode, clips), rounds=25),
            "decode_seconds": median_seconds(partial(decode, encode(clips)), rounds=25),
        }
    return rows


def memory() -> Rows:
    """The paper's sizes at 4×256×256: XLA's analysis, and then a real step.

    A step holds the weights and AdamW's moments twice, as arguments and results. The paper's
    batch is two clips a device.
    """
    small: Any = PRESETS["s"].model
    unchunked = dataclasses.replace(small, block_queries=False)
    models = {name: PRESETS[name].model for name in ("s", "m", "l", "anr", "fastnerv")}
    rows: Rows = {}
    for name, model in (models | {"s without block queries": unchunked}).items():
        sizes = {part: count_values(x) for part, x in model.weight_shapes().items()}
        rows[name] = {"values": model.values, **sizes, "step_gigabytes": _gigabytes(model, 2)}
        if model in (small, unchunked):
            rows[name] |= {
                "one_clip_step_gigabytes": _gigabytes(model, 1),
                "one_clip_gradient_gigabytes": _gigabytes(model, 1, with_optimiser=False),
                "decoding_scratch_bytes": {x: scratch_bytes(model, x) for x in (256, 1024)},
            }
    with tempfile.TemporaryDirectory() as folder:
        line = "cavinr-train --preset s --steps 1 --batch 2 --cpu-devices 1 --out run"
        ended = command(Path(folder), line)
    kept = {key: ended[key] for key in ("command", "peak_megabytes")}
    rows["a real step"] = kept | {"skipped_steps": ended["printed"]["skipped_steps"]}
    return rows


def _gigabytes(model: HypernetworkConfig, clips: int, *, with_optimiser: bool = True) -> float:
    step, state, batch = step_of(CAVINRTrainConfig(model=model, batch=clips))
    if not with_optimiser:
        step, state = jax.grad(reconstruction_loss(model)), state.params
    return compiled_bytes(jax.jit(step).lower(state, batch).compile()) / 1e9


def scratch_bytes(model: Any, side: int) -> int:
    """The working memory for decoding a clip at that side, apart from arguments and output."""

    def decode(params: Any, tokens: Any) -> Any:
        shape = model.clip_frames, side, side
        return model.build().apply({"params": params}, tokens, shape, method="decode")

    tokens = jax.ShapeDtypeStruct((model.tokens, model.token_width), np.float32)
    used: Any = jax.jit(decode).lower(model.weight_shapes(), tokens).compile().memory_analysis()
    return used.temp_size_in_bytes


def _first_state(settings: CAVINRTrainConfig) -> learn.TrainState:
    return learn.init_state(settings.model.init(jax.random.key(0)), optimiser_of(settings))


def step_of(settings: CAVINRTrainConfig) -> tuple[Any, Any, Any]:
    """A training step, the shapes of its state, and a batch of noise."""
    model, rng = settings.model, np.random.default_rng(0)
    shape = (settings.batch, model.clip_frames, *model.clip_size[::-1], 3)
    batch = examples_of(rng, rng.integers(256, size=shape, dtype=np.uint8), settings)
    step = partial(learn.train_step, reconstruction_loss(model), optimiser_of(settings))
    return step, jax.eval_shape(partial(_first_state, settings)), batch


def _train(flags: cavinr_train.Flags, name: str, **changes: Any) -> dict[str, Any]:
    out = flags.out / name.lower().replace(" ", "-")
    # FastNeRV cannot be trained between frames, so every run has the plain loss.
    plain = dataclasses.replace(flags, out=out, between_frames=0.0, token_cost=0.0)
    return cavinr_train.run(dataclasses.replace(plain, **changes))

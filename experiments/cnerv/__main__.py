"""CNeRV against NeRV and ConvAE, with one frame in five held out.

python -m experiments.cnerv --bunny bigbuckbunny.mp4 --frames 132 --shrink 1
"""

import dataclasses
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax import lax

from experiments.cnerv import studies
from experiments.common.bench import (
    Bench,
    Network,
    blend,
    describe_clip,
    median_seconds,
    psnr,
)
from experiments.common.footage import ClipFlags
from experiments.common.plotting import contact_sheet
from experiments.common.result_cache import ResultCache
from experiments.common.studies import as_lines
from jaxnerv import embeddings, learn, metrics
from jaxnerv.cli.shell import Result, execute
from jaxnerv.cli.values import parse_count
from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import blended_codes
from jaxnerv.format.quantise import quantise, span_grid
from jaxnerv.layers.encodings import positional_encoding
from jaxnerv.losses import MSE
from jaxnerv.models import ModelConfig

BITS = (2, 3, 4, 5, 6, 8)
TUNING_RATES = (3e-4, 1e-3, 3e-3, 1e-2)
_MOST_TUNING_STEPS = 200
_TIMED_FRAMES = 6
_NERVS = ("NeRV", "NeRV, smooth")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ClipFlags):
    """Runs CNeRV's experiments. Run again, it fits nothing anew, but times again."""

    out: str = "runs/cnerv"
    """The folder for the results."""
    frames: int = 50
    """The most frames of each clip, from its start."""
    params: str = "150k"
    """Stored values, for every model."""
    steps: int = 3000
    """Of one frame each, for every fit."""
    study: Literal["baselines", "shuffled", "rate"] | None = None
    """In place of the main tables. baselines: ConvVAE, FFN and MLF. shuffled: frames in no order.
    rate: the bits of unseen frames, against x264 and x265."""


def study(bench: Bench, frames: np.ndarray, params: int) -> tuple[Result, dict[str, np.ndarray]]:
    """Tables 2, 8, 15 and 21 and figure 9 for one clip, and pictures of an unseen frame."""
    unseen = np.arange(2, len(frames) - 1, 5)
    seen, truth = studies.seen_of(frames), frames[unseen]
    configs, shown = studies.configs_for(frames, params), unseen[len(unseen) // 2]
    networks = bench.run(configs, frames, hold_out=studies.HOLD_OUT)
    codes = {name: network.codes(frames) for name, network in networks.items()}
    drawn = {name: network.draw(codes[name]) for name, network in networks.items()}
    scores = {
        name: {
            "values": x.row["values"],
            "seen_psnr": x.row["psnr"],
            "unseen_psnr": psnr(drawn[name][unseen], truth),
        }
        for name, x in networks.items()
    }
    cnerv, own = networks["CNeRV"], codes["CNeRV"]
    between = blended_codes(own[seen], np.cumsum(seen)[unseen] - 0.5)
    rounded = {bits: quantise(own[unseen], span_grid(own, bits=bits)).values() for bits in BITS}
    results = {
        "models": scores,
        "interpolated_embedding_psnr": psnr(cnerv.draw(between), truth),
        "frame_blending_psnr": psnr(blend(frames[unseen - 1], frames[unseen + 1]), truth),
        "embedding_bits_psnr": {bits: psnr(cnerv.draw(x), truth) for bits, x in rounded.items()},
        "embeddings": embedding_measures(configs, codes),
        "encoding": encoding_times(networks, frames, unseen, drawn["CNeRV"]),
    }
    return results, {"unseen frame": frames[shown]} | {k: x[shown] for k, x in drawn.items()}


def embedding_measures(configs: dict[str, Any], codes: dict[str, np.ndarray]) -> Result:
    """Table 21 and figure 13. NeRV's embedding is its positional encoding."""
    rows: dict[str, Any] = dict(codes)
    for name in _NERVS:
        rows[name] = positional_encoding(
            rows[name], base=configs[name].base, levels=configs[name].levels
        )
    return {
        name: {
            "uniformity": float(embeddings.uniformity(x)),
            "neighbour_distance": float(embeddings.neighbour_distance(x)),
            "cka_with_cnerv": float(embeddings.linear_cka(x, rows["CNeRV"])),
        }
        for name, x in rows.items()
    }


def encoding_times(
    networks: dict[str, Network], frames: np.ndarray, unseen: np.ndarray, goals: np.ndarray
) -> Result:
    """Table 7, as means per frame. NeRV tunes on one frame at a time, at its best rate for it."""
    timed = unseen[:: -(-len(unseen) // _TIMED_FRAMES)]
    config, params = networks["CNeRV"].config, networks["CNeRV"].params

    @jax.jit
    def encode(params: Any, frame: Any) -> Any:
        inputs = config.inputs(metrics.to_float(frame))
        return config.build().apply({"params": params}, inputs, method="encode")

    forward = [median_seconds(partial(encode, params, frames[[x]]), rounds=25) for x in timed]
    results: Result = {"frames": len(timed), "cnerv_seconds": float(np.mean(forward))}
    for name in _NERVS:
        network, best = networks[name], []
        clip = learn.make_clip(network.config, frames)
        for index in timed:
            one = jax.tree.map(lambda x, at=index: x[[at]], clip)
            goal = np.mean(np.square(goals[index] / 255 - frames[index] / 255), dtype=np.float32)
            tune = partial(_tuning_steps, network.config, network.params, one, goal)
            trials = [(tune(rate).item(), rate) for rate in TUNING_RATES]
            steps, rate = min(trials)
            with_check = median_seconds(partial(tune, rate), rounds=3)
            best.append((steps, with_check * steps / (steps + 1)))
        steps, seconds = np.mean(best, 0).tolist()
        results[name] = {
            "steps": steps,
            "unreached": sum(count == _MOST_TUNING_STEPS for count, _ in best),
            "seconds": seconds,
            "times_slower": seconds / results["cnerv_seconds"],
        }
    return results


@partial(jax.jit, static_argnums=0)
def _tuning_steps(config: ModelConfig, params: Any, clip: learn.Clip, goal: Any, rate: Any) -> Any:
    """The steps of Adam until the frame's squared error is down to `goal`."""
    loss_fn, optimiser = learn.clip_loss(config, loss=MSE), optax.adam(rate, b1=0.5)

    def step(carry: Any) -> Any:
        state, report = learn.train_step(loss_fn, optimiser, carry[0], clip)
        return state, report.loss, carry[2] + 1

    # A step reports the loss before it, so the last one only confirms that the goal was met.
    start = learn.init_state(params, optimiser), np.float32(np.inf), -1
    return lax.while_loop(lambda x: (x[1] > goal) & (x[2] < _MOST_TUNING_STEPS), step, start)[2]


def run(flags: Flags) -> Result:
    if flags.steps < 1:
        raise InputError("--steps must be positive.")
    clips, params = flags.clips(least_frames=5), parse_count(flags.params)
    bench = Bench(cache=ResultCache(flags.out, "cnerv"), steps=flags.steps, seed=flags.seed)
    if flags.study:
        rows = {name: getattr(studies, flags.study)(bench, x, params) for name, x in clips.items()}
        return bench.cache.finish({"steps": flags.steps, "study": flags.study, "rows": rows})
    results, sheet = {}, []
    for name, frames in clips.items():
        figures, pictures = study(bench, frames, params)
        results[name] = describe_clip(frames) | figures
        sheet.append(pictures)
    contact_sheet(bench.cache.folder / "unseen.jpg", sheet)
    return bench.cache.finish({"steps": flags.steps, "clips": results})


def summary(result: Result) -> str:
    if "study" in result:
        return "\n".join(f"{clip}\n{as_lines(rows)}" for clip, rows in result["rows"].items())
    lines = []
    for clip, figures in result["clips"].items():
        lines.append(f"{clip:<24}  seen unseen")
        for name, row in figures["models"].items():
            lines.append(f"  {name:<22}{row['seen_psnr']:6.2f}{row['unseen_psnr']:7.2f}")
        for name in _NERVS:
            ratio = figures["encoding"][name]["times_slower"]
            lines.append(f"  {name}: tuning to an unseen frame takes {ratio:.0f} times as long.")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.cnerv")


if __name__ == "__main__":
    sys.exit(main())

"""Adds the golden files that are missing: python -m tests.codec.golden.make

An existing one is never made again. It stands for the files that users already have.
"""

from fractions import Fraction

import numpy as np

import jaxnerv
from jaxnerv.methods.predictive.groups import unpack_segment
from jaxnerv.models import MODELS, ENeRVConfig, NeRVConfig
from jaxnerv.video import Video
from jaxnerv.video.timing import Timing
from tests.codec import invented, reference_decoder
from tests.codec.fixtures import GOLDEN, waves


def longer(name, **settings):
    return {"model": MODELS[name](**{"size": (13, 11)} | settings), "epochs": 200}


PYRAMID = {"size": (13, 11), "strides": (3, 2), "widths": (5, 4), "seed_width": 4}
STAGES = PYRAMID | {"stem": 8}
HYBRID = PYRAMID | {"sides": (1, 3), "embedding_width": 3, "encoder_width": 4}
STREAMS = HYBRID | {"difference_strides": (4,), "fusion_stage": 1}
HIERARCHY = {"seed_width": 8, "widths": (8, 6), "depths": (2, 1), "hidden_widths": (24, 6)}
HIERARCHY |= {
    "grid_length": 4,
    "grid_width": 1,
    "local_length": 5,
    "local_width": 2,
    "patch": (2, 1),
}
BLOCKWISE = PYRAMID | {"embedding_width": 5}
ATTENTION = {"token_width": 6, "feed_forward": 5, "attention_heads": 2, "head_width": 3}
VARIANT = {"upsampling": "bilinear", "norm": "batch", "activation": "swish", "encoding": "none"}
FILES = {
    "nerv": {"model": NeRVConfig(**STAGES, levels=80), "segment_frames": 3, "prune": 0.4},
    "nerv_variant": {"model": NeRVConfig(**STAGES, **VARIANT), "bits": 16, "per_channel": True},
    "enerv": {"model": ENeRVConfig(**STAGES, **ATTENTION, levels=8, style_width=4)},
    "ffnerv": longer("ffnerv", **PYRAMID, grid_lengths=(2, 4)),
    "hnerv": longer("hnerv", **HYBRID) | {"segment_frames": 3},
    "dnerv": longer("dnerv", **STREAMS),
    "dnerv_variant": longer("dnerv", **STREAMS, variant="released", fusion="conv", fusion_side=1),
    "hinerv": longer("hinerv", **PYRAMID | HIERARCHY) | {"epochs": 1000, "prune": 0.15},
    "cnerv": longer("cnerv", **BLOCKWISE | {"strides": (2, 2)}, blocks=(3, 2), frequencies=3),
    "convae": longer("convae", **BLOCKWISE, blocks=(2, 1)) | {"per_channel": True},
    "siren": longer("siren", widths=(12, 10), frequency=3.5),
    "nerf": longer("nerf", widths=(16, 12), levels=3, time_levels=2),
    "cavinr": {"model": "cavinr", "params": 4000, "bits": 8, "epochs": None},
    "grid": {"model": "grid", "quality": 45, "segment_frames": 3},
    "grid_alone": {"model": "grid", "quality": 50, "params": 3000, "epochs": 200},
}
TIMING = Timing.from_durations(np.array([2, 2, 3, 1, 1]), Fraction(1001, 60000))


def make_predictive(path):
    """Four frames from the encoder, and then three of random syntax."""
    frames = waves(4, width=invented.SIZE[0], height=invented.SIZE[1])
    path.parent.mkdir(exist_ok=True)
    print(jaxnerv.encode(Video(frames, TIMING[:4]), path, model="predictive", quality=40))
    (segment,) = reference_decoder.split(path.read_bytes())[1]
    groups = [*unpack_segment(segment, 4), invented.invent_group(5, 3)[0]]
    path.write_bytes(invented.file_of(groups))
    np.savez_compressed(path.with_suffix(".npz"), frames=jaxnerv.decode(path).frames)


if __name__ == "__main__":
    if not (path := GOLDEN / "predictive" / "clip.nerv").exists():
        make_predictive(path)
    for name, options in FILES.items():
        if not (path := GOLDEN / f"{name}.nerv").exists():
            video = Video(waves(5), TIMING, Fraction(4, 3))
            print(jaxnerv.encode(video, path, **{"epochs": 60} | options), flush=True)
            jaxnerv.decode(path, path.with_suffix(".npy"))

"""Adds the golden files that are missing: python -m tests.codec.golden.make

An existing one is never made again. It stands for the files that users already have.
"""

from fractions import Fraction

import numpy as np

import jaxnerv
from jaxnerv.models import ENeRVConfig, NeRVConfig
from jaxnerv.video import Video
from jaxnerv.video.timing import Timing
from tests.codec.fixtures import GOLDEN, waves

STAGES = {"size": (13, 11), "strides": (3, 2), "widths": (5, 4), "seed_width": 4, "stem": 8}
ATTENTION = {"token_width": 6, "feed_forward": 5, "attention_heads": 2, "head_width": 3}
VARIANT = {"upsampling": "bilinear", "norm": "batch", "activation": "swish", "encoding": "none"}
FILES = {
    "nerv": {"model": NeRVConfig(**STAGES, levels=80), "segment_frames": 3, "prune": 0.4},
    "nerv_variant": {"model": NeRVConfig(**STAGES, **VARIANT), "bits": 16, "per_channel": True},
    "enerv": {"model": ENeRVConfig(**STAGES, **ATTENTION, levels=8, style_width=4)},
}
TIMING = Timing.from_durations(np.array([2, 2, 3, 1, 1]), Fraction(1001, 60000))

if __name__ == "__main__":
    for name, options in FILES.items():
        if not (path := GOLDEN / f"{name}.nerv").exists():
            jaxnerv.encode(Video(waves(5), TIMING, Fraction(4, 3)), path, epochs=60, **options)
            jaxnerv.decode(path, path.with_suffix(".npy"))

"""Clips, a model with an encoder that compiles in a moment, and forged files."""

import dataclasses
import json
import struct
import zlib
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from jaxnerv.models import Head, ModelConfig, Representation
from tests.codec.reference_decoder import split

GOLDEN = Path(__file__).parent / "golden"


def waves(count=6, *, width=13, height=11):
    """Smooth colours that drift."""
    t, y, x, c = np.ogrid[:count, :height, :width, :3]
    return np.rint(128 + 90 * np.sin(0.4 * t + 0.3 * x + 0.2 * y * (c - 1) + c)).astype(np.uint8)


def psnr(a, b):
    errors = np.mean((a.astype(float) - b) ** 2, (1, 2, 3))
    return np.mean(10 * np.log10(255**2 / np.maximum(errors, 1e-9)))


def forge(data, edit=lambda header: None, *, segments=None, text=None):
    """A file with another header or other segments, and checksums to match."""
    header, original = split(data)
    segments = original if segments is None else segments
    for entry, segment in zip(header["segments"], segments, strict=True):
        entry[1:] = len(segment), zlib.crc32(segment)
    edit(header)
    deflated = zlib.compress(json.dumps(header).encode() if text is None else text, 9, -15)
    front = data[:10] + struct.pack("<I", len(deflated)) + deflated
    return front + struct.pack("<I", zlib.crc32(front)) + b"".join(segments)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearConfig(ModelConfig):
    name = "linear"

    width: int = 8

    def build(self):
        return Linear(self)

    @classmethod
    def solve(cls, *, size, params, frames=1, **options):
        return cls(size=size, width=max(round(params / (3 * size[0] * size[1] + frames)) - 1, 1))

    def inputs(self, frames):
        return frames


class Linear(Representation):
    """A linear autoencoder, whose codes are a tree of two leaves."""

    config: LinearConfig

    def setup(self):
        width, height = self.config.size

        # A fixed start, since the random generator would take longest to compile.
        def start(_, shape, dtype):
            return 0.02 * jnp.sin(jnp.arange(np.prod(shape), dtype=dtype) ** 2).reshape(shape)

        self.encoder = nn.Dense(self.config.width, use_bias=False, kernel_init=start)
        self.basis = nn.Dense(height * width * 3, kernel_init=start)

    def encode(self, inputs):
        flat = jnp.reshape(inputs, (len(inputs), -1))
        return {"mean": flat.mean(1), "shape": self.encoder(flat - 0.5)}

    def heads(self, codes):
        width, height = self.config.size
        flat = self.basis(codes["shape"]) + codes["mean"][:, None]
        return (Head(flat.reshape(-1, height, width, 3)),)

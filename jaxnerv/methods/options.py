"""What a user asks of an encode."""

import dataclasses
import math
import numbers
import os

from jaxnerv.errors import InputError
from jaxnerv.methods.weights.compression import Compression
from jaxnerv.models.contract import ModelConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncodeOptions:
    """Checked when made. `encode` explains the fields; None leaves one to be chosen."""

    model: str | ModelConfig | None = None
    params: int | None = None
    bpp: float | None = None
    epochs: int | None = None
    seconds: float | None = None
    init: str | os.PathLike[str] | None = None
    segment_frames: int | None = None
    seed: int = 0
    # The repr names an encode's work in progress. A new field stays out of it, or that is lost.
    fit_every: int = dataclasses.field(default=1, repr=False)
    weights: str | os.PathLike[str] | None = dataclasses.field(default=None, repr=False)
    quality: float | None = dataclasses.field(default=None, repr=False)
    compression: Compression = dataclasses.field(default_factory=Compression)

    def __post_init__(self) -> None:
        if self.model == "metanerv":
            raise InputError("MetaNeRV is a learned start, not a model. Use --init natural.")
        counts = {"params": self.params, "epochs": self.epochs, "fit-every": self.fit_every}
        for flag, count in (counts | {"segment-frames": self.segment_frames}).items():
            if count is not None and not (isinstance(count, numbers.Integral) and count > 0):
                raise InputError(f"--{flag} must be a whole number from 1, not {count!r}.")
        for flag, amount in {"bpp": self.bpp, "seconds": self.seconds}.items():
            if amount is not None and not 0 < amount < math.inf:
                raise InputError(f"--{flag} must be a positive number, not {amount}.")
        if not (isinstance(self.seed, numbers.Integral) and 0 <= int(self.seed) < 2**32):
            raise InputError(f"--seed must be from 0 to {2**32 - 1}, not {self.seed!r}.")
        if self.quality is not None and not 10 <= self.quality <= 60:
            raise InputError(f"--quality must be from 10 to 60, not {self.quality}.")
        if self.bpp is not None and self.quality is not None:
            raise InputError("--bpp chooses the quality itself. Give --bpp or --quality, not both.")
        if self.bpp is not None and self.compression.bits is not None:
            raise InputError("--bpp chooses the bit depth itself. Give --bpp or --bits, not both.")

"""What a user asks of an encode, as records that are checked when made.

`encode` explains the fields. None leaves one to be chosen.
"""

import dataclasses
import math
import numbers
import os
from typing import Any, NamedTuple, Self

from jaxnerv.errors import InputError
from jaxnerv.format.quantise import LEAST_BITS, MOST_BITS
from jaxnerv.models.contract import ModelConfig

NO_START = "none"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelChoice:
    """Which network, how large, and what it begins from."""

    model: str | ModelConfig | None = None
    params: int | None = None
    init: str | os.PathLike[str] | None = None
    weights: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.model == "metanerv":
            raise InputError("MetaNeRV is a learned start, not a model. Use --init natural.")
        _require_count("params", self.params)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rate:
    """How large the file is."""

    bpp: float | None = None
    quality: float | None = None

    def __post_init__(self) -> None:
        _require_amount("bpp", self.bpp)
        if self.quality is not None and not 10 <= self.quality <= 60:
            raise InputError(f"--quality must be from 10 to 60, not {self.quality}.")
        if self.bpp is not None and self.quality is not None:
            raise InputError("--bpp chooses the quality itself. Give --bpp or --quality, not both.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """For how long, and on which frames at a time."""

    epochs: int | None = None
    seconds: float | None = None
    segment_frames: int | None = None
    fit_every: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("epochs", "fit_every", "segment_frames"):
            _require_count(name.replace("_", "-"), getattr(self, name))
        _require_amount("seconds", self.seconds)
        if not (isinstance(self.seed, numbers.Integral) and 0 <= int(self.seed) < 2**32):
            raise InputError(f"--seed must be from 0 to {2**32 - 1}, not {self.seed!r}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compression:
    """How a network is made small."""

    bits: int | None = None
    code_bits: int | None = None
    per_channel: bool = False
    prune: float = 0.0
    qat: float = 0.25

    def __post_init__(self) -> None:
        for flag, bits in (("--bits", self.bits), ("--code-bits", self.code_bits)):
            if bits is not None and bits not in range(LEAST_BITS, MOST_BITS + 1):
                raise InputError(f"{flag} must be from {LEAST_BITS} to {MOST_BITS}, not {bits}.")
        for flag, share in (("--prune", self.prune), ("--qat", self.qat)):
            if not 0 <= share < 1:
                raise InputError(f"{flag} is a share from 0 to below 1, such as 0.4, not {share}.")


class EncodeOptions(NamedTuple):
    choice: ModelChoice
    rate: Rate
    training: Training
    compression: Compression

    @classmethod
    def of(cls, **flat: Any) -> Self:
        """Sorts options into their records, and passes over names that are none of theirs."""
        records: list[Any] = [
            kind(**{x.name: flat[x.name] for x in dataclasses.fields(kind) if x.name in flat})
            for kind in (ModelChoice, Rate, Training, Compression)
        ]
        if flat.get("bpp") is not None and flat.get("bits") is not None:
            raise InputError("--bpp chooses the bit depth itself. Give --bpp or --bits, not both.")
        return cls(*records)

    def given(self) -> list[str]:
        """The names of those that are not at their defaults."""
        fields = ((record, x) for record in self for x in dataclasses.fields(record))
        return [x.name for record, x in fields if getattr(record, x.name) != x.default]


def _require_count(flag: str, count: Any) -> None:
    if count is not None and not (isinstance(count, numbers.Integral) and int(count) > 0):
        raise InputError(f"--{flag} must be a whole number from 1, not {count!r}.")


def _require_amount(flag: str, amount: float | None) -> None:
    if amount is not None and not 0 < amount < math.inf:
        raise InputError(f"--{flag} must be a positive number, not {amount}.")

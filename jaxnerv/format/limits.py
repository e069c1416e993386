"""What a .nerv may claim. Encoder and decoder apply the same limits, all above real 8K use."""

from jaxnerv.errors import InputError
from jaxnerv.video.read import physical_memory

HEADER_BYTES = 1 << 22
SIDE = 1 << 14
PIXELS = 1 << 26
PIXEL_STRETCH = 1 << 8
FRAMES = 1 << 22
SEGMENT_FRAMES = 1 << 16
SEGMENT_VALUES = 1 << 27
TENSORS = 1 << 10
ARRAY_BYTES = 1 << 34
"""The largest array that decoding a frame may compute."""

# Tracing a model takes time for each layer, however small its arrays.
SETTING = 1 << 16
SETTING_LENGTH = 16
LAYER_CALLS = 1 << 10


def require(amount: int, limit: int, what: str) -> None:
    """Raises InputError if `amount` of `what` is over the limit."""
    if amount > limit:
        shown = f"{amount:,}" if amount < 10**18 else "over 10^18"
        raise InputError(f"{shown} {what} is beyond the limit of {limit:,}.")


def require_settings(model: dict[str, object]) -> None:
    """Of a config as plain data."""
    for setting in model.values():
        entries = setting if isinstance(setting, list) else [setting]
        require(len(entries), SETTING_LENGTH, "entries in a model's setting")
        for entry in entries:
            if isinstance(entry, int):
                require(entry, SETTING, "as a model's setting")


def require_memory(needed: float, *, task: str, remedy: str) -> None:
    """Refuses work for which the system would kill the process without a word."""
    memory = physical_memory()
    if needed > memory:
        raise InputError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )

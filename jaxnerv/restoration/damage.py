"""The ways in which clean frames are spoiled, for the network to learn from."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

from jaxnerv.video.notices import Notices

_LIGHTEST, _HEAVIEST = 1.5, 60.0


def with_noise(random: np.random.Generator, frames: np.ndarray) -> np.ndarray:
    """White noise, a sensor's, film grain or specks; through a codec or not; or none at all."""
    kind = random.choice(
        ["white", "grain", "coded", "specks", "none"], p=[0.6, 0.13, 0.16, 0.05, 0.06]
    )
    if kind == "none":
        return frames
    level: float = np.exp(random.uniform(np.log(_LIGHTEST), np.log(_HEAVIEST)))
    if kind == "white":
        level = level if random.random() < 0.4 else random.uniform(5, _HEAVIEST)
        return with_white_noise(random, frames, level)
    if kind == "specks":
        grainy = with_white_noise(random, frames, level / 3 * random.integers(2))
        return with_specks(random, grainy, np.exp(random.uniform(np.log(0.002), np.log(0.12))))
    noisy = with_grain(
        random,
        frames,
        random.uniform(2, 25),
        size=random.choice([0, random.uniform(0.3, 1)]),
        colour=random.choice([0, 1, random.random()]),
        shot=random.choice([0, random.random()]),
    )
    return through_x264(noisy, int(random.integers(15, 29))) if kind == "coded" else noisy


def with_white_noise(random: np.random.Generator, frames: np.ndarray, level: float) -> np.ndarray:
    return _rounded(frames + np.float32(level) * random.standard_normal(frames.shape, np.float32))


def with_grain(
    random: np.random.Generator,
    frames: np.ndarray,
    level: float,
    *,
    size: float,
    colour: float,
    shot: float = 0,
) -> np.ndarray:
    """Noise whose neighbours add `size` of themselves, and of which `shot` grows with the light."""
    noise = random.standard_normal((4, *frames.shape[:3]), np.float32)
    for axis in (2, 3):
        around = np.roll(noise, 1, axis) + np.roll(noise, -1, axis)
        noise = (noise + np.float32(size / 2) * around) / np.float32(np.hypot(1, size / 2**0.5))
    mixed = np.float32(colour) * noise[1:] + np.float32(np.sqrt(1 - colour**2)) * noise[0]
    levels = np.float32(level) * np.sqrt(np.float32(1 - shot) + np.float32(shot / 128) * frames)
    return _rounded(frames + levels * np.moveaxis(mixed, 0, -1))


def with_specks(random: np.random.Generator, frames: np.ndarray, share: float) -> np.ndarray:
    """Salt, pepper or both, in whole pixels or in single colours; or pixels of any colour."""
    shape = (*frames.shape[:3], random.choice([1, 3]))
    tones = [[0], [255], [0, 255], [0, 255], range(256)][random.integers(5)]
    specks = random.choice(np.array(tones, np.uint8), shape)
    return np.where(random.random(shape, np.float32) < share, specks, frames)


def holes(random: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
    """Boxes, ellipses and scratches, which mostly stand still. No frame is wholly hidden."""
    count, height, width = shape
    y, x = np.indices((height, width), np.float32)
    hidden, is_large = np.zeros(shape, bool), random.random() < 0.5
    for _ in range(random.integers(1, 3) if is_large else random.integers(3, 7)):
        centre = random.uniform(0.12, 0.88, 2) * (height, width)
        halves = random.uniform(*((22, 50) if is_large else (7, 26))) * random.uniform(0.7, 1.2, 2)
        speed = random.normal(0, 3, 2) * (random.random() < 0.2)
        kind, slope = random.choice(3, p=[0.7, 0.2, 0.1]), random.normal(0, 0.5)
        for time in range(count):
            middle = np.clip(centre + (time - count / 2) * speed, 0, (height - 1, width - 1))
            down, across = (y - middle[0]) / halves[0], (x - middle[1]) / halves[1]
            if kind == 2:
                down, across = down / 2, 8 * (across - slope * down)
            hidden[time] |= (np.hypot if kind else np.maximum)(abs(down), abs(across)) < 1
    return hidden


def shrunk(frames: np.ndarray, factor: float, method: str) -> np.ndarray:
    """By Pillow's "bicubic", "box" or "lanczos"."""
    size = round(frames[0].shape[1] / factor), round(frames[0].shape[0] / factor)
    resampling = Image.Resampling[method.upper()]
    return np.stack([np.asarray(Image.fromarray(x).resize(size, resampling)) for x in frames])


def through_x264(frames: np.ndarray, crf: int) -> np.ndarray:
    """As FFmpeg codes them with no other option: preset medium, in 4:2:0."""
    import av  # slow to load, and only training needs it

    from jaxnerv.video.colour import ColourConverter, tag_colours
    from jaxnerv.video.writers.encoded import REPEATABLE_X264

    stored, converter, (_, height, width, _) = io.BytesIO(), ColourConverter(), frames.shape
    with av.open(stored, "w", format="h264") as container:
        options = {"crf": str(crf), "x264-params": REPEATABLE_X264}
        stream = container.add_stream("libx264", rate=25, options=options)
        context = stream.codec_context
        context.width, context.height = width + width % 2, height + height % 2
        context.thread_count = 1  # or the result would depend on the machine
        tag_colours(context)
        for index, pixels in enumerate(frames):
            padding = [(0, height % 2), (0, width % 2), (0, 0)]
            frame = converter.from_rgb(np.pad(pixels, padding, "edge"))
            frame.pts = index
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    with av.open(io.BytesIO(stored.getvalue()), "r", format="h264") as container:
        decoded = [converter.to_rgb(x, Notices("x264")) for x in container.decode(video=0)]
    return np.stack(decoded)[:, :height, :width]


def _rounded(frames: np.ndarray) -> np.ndarray:
    return np.rint(frames).clip(0, 255).astype(np.uint8)

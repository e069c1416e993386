"""Names of headerless video, on files whose length fits what the name says."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from random import Random

import av.video.format
import numpy as np

from experiments.fuzzing.mutations import changed_text, few
from jaxnerv.video import RawFormat, read_video, write_video

_PARTS = [
    ["25fps", "29.97", "2997fps", "fps_60", "@12.5", "0fps", "0.001hz", "99999fps", "120", "p50"],
    ["420", "422", "444", "411", "400", "yuv420p", "yuvj444p", "yuvj400", "i420", "gray", "y"],
    ["gbrp", "nv12", "nv21", "nv16", "yv12", "yuy2", "uyvy", "p010", "p016le", "rgb24", "bgra"],
    ["8bit", "9b", "10bit", "12-bits", "14bpc", "16b", "420p10be", "411p16", "gray9", "y16"],
    ["bt601", "709", "rec.2020", "BT709"],
]
_SIZES = ["0x0", "0x8", "16385x1", "1x16384", "999999999x999999999", "sqcif", "qcif", "1080p"]
_WORDS = [*"0123456789xXp._-@ %*?[]{}:\\\n\0é٣²İ\udc80", "le", "be", "yuv", "%d", "%04d", "fps"]
_PIXEL_FORMATS = [*sorted(av.video.format.names), "", "yv12", "none", "0", "\0", "\udc80"]


class RawNames:
    def __init__(self, folder: Path) -> None:
        self._folder, self._paths = folder, list[Path]()
        (folder / "written").mkdir()

    def prepare(self, random: Random) -> Callable[[], object]:
        for path in self._paths:
            with contextlib.suppress(OSError, ValueError):
                path.unlink()
        size = [random.choice([1, 2, 3, 4, 7, 8, 12, 16]) for _ in range(2)]
        parts = [random.choice(x) for x in _PARTS if random.random() < 0.45]
        parts.append(random.choice(_SIZES) if random.random() < 0.1 else "{}x{}".format(*size))
        random.shuffle(parts)
        name = random.choice("___-. ").join(["clip", *parts])
        for _ in few(random) if random.random() < 0.4 else ():
            name = changed_text(random, name, _WORDS)
        name = name[:300] + random.choice([".yuv"] * 8 + [".YUV", ".rgb", ""])
        self._paths = source, output = [self._folder / name, self._folder / "written" / name]
        if random.random() < 0.15 and name.lower().endswith(".yuv"):
            frames = np.zeros((2, size[1], size[0], 3), np.uint8)
            return lambda: write_video(output, frames)

        # Twelve bytes a pixel are a whole number of frames in most layouts.
        sides = [x + x % 2 * random.randrange(2) for x in size]
        length = math.prod(sides) * random.choice([12, 12, 12, 24, 3, 1, 0])
        data = np.frombuffer(random.randbytes(length), np.uint8).copy()
        data[1::2] &= random.choice([255, 255, 3, 0])
        with contextlib.suppress(OSError, ValueError):  # a name that no file can have is tried too
            source.write_bytes(data.tobytes())
        raw = RawFormat(pixel_format=random.choice(_PIXEL_FORMATS))
        given = raw if random.random() < 0.3 else None
        return lambda: read_video(source, raw=given)

"""Files with the names, sizes and lengths of the real data sets, and nearly nothing in them."""

from pathlib import Path

import numpy as np

import jaxnerv

_UVG = ("Beauty", "Bosphorus", "HoneyBee", "Jockey", "ReadySteadyGo", "ShakeNDry", "YachtRide")
_YUV_FRAME = 1920 * 1080 * 3 // 2


def write_stand_ins(folder: Path) -> Path:
    """Bunny, UVG, and ten clips like UCF101's. UVG's 12 GB are sparse, after four frames."""
    if (folder / "bigbuckbunny.mp4").is_file():
        return folder
    (folder / "UVG").mkdir(parents=True, exist_ok=True)
    for name in _UVG:
        with (folder / "UVG" / f"{name}_1920x1080_120fps_420_8bit_YUV.yuv").open("wb") as file:
            file.write(np.random.default_rng(0).bytes(4 * _YUV_FRAME))
            file.truncate((300 if name == "ShakeNDry" else 600) * _YUV_FRAME)
    for index in range(10):
        path = folder / "UCF101" / "Panning" / f"v_Panning_g{index:02}_c01.mp4"
        path.parent.mkdir(parents=True, exist_ok=True)
        jaxnerv.write_video(path, _pan((320, 240), frames=150 + index), force=True)
    jaxnerv.write_video(folder / "bigbuckbunny.mp4", _pan((1280, 720), frames=132))
    return folder


def _pan(size: tuple[int, int], *, frames: int) -> np.ndarray:
    picture = jaxnerv.read_video(jaxnerv.sample_clip(), size=(320, 240), frames=slice(1)).frames[0]
    tiled = np.tile(picture, (3, 4, 1))[: size[1], : size[0]]
    return np.stack([np.roll(tiled, x, 1) for x in range(frames)])

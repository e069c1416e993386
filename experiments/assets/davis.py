"""Cuts the 25 small DAVIS clips of our tables from the public download.

Unpack the 2017 TrainVal archive of davischallenge.org, at any resolution. Then, from the project's
root: python -m experiments.assets.davis DAVIS/JPEGImages/480p CLIPS
"""

import argparse
from pathlib import Path

from experiments.assets.samples import cut
from jaxnerv.errors import InputError
from jaxnerv.outputs import check_output

FRAMES = 60
_SAME = (
    "bear", "bmx-trees", "breakdance", "breakdance-flare", "bus", "car-shadow", "car-turn", "cows",
    "dance-twirl", "dog", "elephant", "goat", "gold-fish", "libby", "lucia", "motorbike",
    "paragliding", "paragliding-launch", "rollerblade", "soapbox", "surf", "tennis",
)  # fmt: skip
CLIPS = {name: (name.replace("-", "_"), FRAMES) for name in _SAME}
"""By DAVIS's name: ours, and the most frames."""
CLIPS |= {
    "blackswan": ("swan", FRAMES),
    "bmx-bumps": ("bmx", FRAMES),
    "dancing": ("dancing_40", 41),
}


def cut_all(frames: Path, out: Path) -> None:
    """Of each clip's first frames, the central 4:3 at 320×240."""
    if missing := [x for x in CLIPS if not (frames / x).is_dir()]:
        raise InputError(f"{frames} has no clip {missing[0]}. Name a folder in DAVIS/JPEGImages.")
    out.mkdir(parents=True, exist_ok=True)
    for name, (ours, count) in CLIPS.items():
        check_output(output := out / f"davis_{ours}_00.mp4", force=False)
        cut(frames / name, slice(count), output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", type=Path, help="the folder that holds bear, bus and the others")
    parser.add_argument("out", type=Path, help="the folder for the clips")
    try:
        cut_all(**vars(parser.parse_args()))
    except InputError as error:
        parser.exit(1, f"error: {error}\n")

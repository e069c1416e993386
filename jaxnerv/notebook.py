"""Inline video, and the commands, for Jupyter and Colab."""

import base64
import dataclasses
import html
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxnerv import cli
from jaxnerv.codec.decoding import open_any
from jaxnerv.video.read import Source
from jaxnerv.video.write import write_video

__all__ = ["run", "show"]

_MOST_FRAMES, _LONGEST_SIDE = 150, 480  # the notebook's file holds every video that it shows


@dataclasses.dataclass(frozen=True)
class _Page:
    markup: str = dataclasses.field(repr=False)

    def _repr_html_(self) -> str:
        return self.markup


def show(videos: Mapping[str, Source], *, width: int = 280) -> Any:
    """Plays the openings of some videos side by side in a notebook. End a cell with it.

    They are shrunk to 480 pixels, cut to 150 frames and compressed for display.

    Args:
        videos: By label, anything that `read_video` takes, or a .nerv.
        width: Of each player, in CSS pixels. A narrower page shrinks it.

    Examples:
        >>> page = notebook.show({"grey": np.full((4, 24, 32, 3), 128, np.uint8)})
    """
    figures = [
        '<figure style="margin:4px;min-width:0">'
        f"<figcaption>{html.escape(str(label))}</figcaption>"
        f'<video width="{int(width)}" style="max-width:100%" '
        "autoplay loop muted playsinline controls "
        f'src="data:video/mp4;base64,{base64.b64encode(_as_mp4(source)).decode()}">'
        "</video></figure>"
        for label, source in videos.items()
    ]
    return _Page(f'<div style="display:flex;flex-wrap:wrap">{"".join(figures)}</div>')


def run(*words: object) -> None:
    """Runs `jaxnerv WORDS...` in this process, which may already hold the GPU's memory.

    Args:
        *words: The command and its flags. Paths and numbers are turned into text.

    Raises:
        RuntimeError: If the command fails.

    Examples:
        >>> notebook.run("--version")
        jaxnerv ...
    """
    if status := cli.main([str(word) for word in words]):
        raise RuntimeError(f"jaxnerv ended with status {status}. Its message is above.")


def _as_mp4(source: Source) -> bytes:
    across, down = open_any(source).display_size
    scale = min(_LONGEST_SIDE / max(across, down), 1) / 2
    size = 2 * max(round(scale * across), 1), 2 * max(round(scale * down), 1)  # even, for H.264
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shown.mp4"
        write_video(path, open_any(source, frames=slice(_MOST_FRAMES), size=size))
        return path.read_bytes()

"""A stored video of which any frames can be had, shrunk, without decoding the others."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from PIL import Image

from jaxnerv.data.datasets import StoredClip
from jaxnerv.data.records import RecordClip
from jaxnerv.video.pixels import centre_crop
from jaxnerv.video.read import open_video

Size = tuple[int, int]


class Footage:
    """Its frames have square pixels, and are no larger than it takes to cover a size."""

    def __init__(
        self, clip: StoredClip, *, cover: tuple[float, float], crop: Size | None = None
    ) -> None:
        self._source = clip if isinstance(clip, RecordClip) else open_video(clip, crop=crop)
        self._crop = crop
        self.count = self._source.listed_count()
        if isinstance(self._source, RecordClip):
            height, width, _ = next(self._decoded([0])).shape
        else:
            width, height = self._source.display_size
        scale = min(max(cover[0] / width, cover[1] / height), 1)
        self.width, self.height = max(round(width * scale), 1), max(round(height * scale), 1)
        self._held: list[np.ndarray] | None = None

    @property
    def byte_size(self) -> int:
        """Of all the frames, once decoded."""
        return 3 * self.count * self.width * self.height

    def hold(self) -> None:
        """Decodes every frame, and keeps them."""
        self._held = self.frames(range(self.count))

    def frames(self, indices: Iterable[int]) -> list[np.ndarray]:
        """Those at ascending indices, which may repeat."""
        indices = [int(x) for x in indices]
        if self._held is not None:
            return [self._held[x] for x in indices]
        wanted: Sequence[int] = sorted(set(indices))
        found = [resample(x, (self.width, self.height)) for x in self._decoded(wanted)]
        return [found[at] for at in np.searchsorted(wanted, indices)]

    def _decoded(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """A video crops itself, but a record does not."""
        frames = self._source.frames_at(indices)
        return (centre_crop(x, self._crop, name=self._source.name) for x in frames)


def resample(
    frame: np.ndarray, size: Size, box: tuple[float, float, float, float] | None = None
) -> np.ndarray:
    """A frame, or a (left, top, right, bottom) box of it, averaged down or enlarged to a size."""
    if box is None and frame.shape[1::-1] == size:
        return frame
    left, _, right, _ = box or (0, 0, frame.shape[1], 0)
    method = Image.Resampling.BOX if right - left >= size[0] else Image.Resampling.BILINEAR
    return np.asarray(Image.fromarray(frame).resize(size, method, box))

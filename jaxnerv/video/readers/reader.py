"""What every kind of input provides."""

import abc
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import DEFAULT_FPS, Timing


class Stamp(NamedTuple):
    """What a source claims of a frame, in its own ticks. Either may be missing or wrong."""

    time: int | None = None
    duration: int | None = None


class PendingFrame(NamedTuple):
    """A frame whose conversion to upright uint8 RGB is paid for only if it is wanted.

    `render` is valid until the walk moves on.
    """

    render: Callable[[], np.ndarray]
    stamp: Stamp = Stamp()


class Reader(abc.ABC):
    """An input, before any choice of frames or size. `VideoSource` explains the attributes."""

    notices: Notices
    size: tuple[int, int]
    pixel_aspect = Fraction(1)
    has_audio = False
    byte_size: int | None = None
    # Whether damage shows only on rendering, so that a check must render too.
    rendering_can_fail = False
    # Whether `timing` has found none in the input, and made one up without a notice.
    assumes_rate = False
    # Which of `RawFormat`'s choices it reads.
    choices: tuple[str, ...] = ()

    @abc.abstractmethod
    def walk(self) -> Generator[PendingFrame, None, None]:
        """Yields at least one frame, in playing order; raises InputError on reaching damage."""

    def walk_for(self, start: int) -> Generator[PendingFrame, None, None]:
        """The same, for a caller that renders nothing before `start`: damage there may pass."""
        return self.walk()

    def listed_count(self) -> int:
        """How many frames there are, as far as that shows without decoding them."""
        return sum(1 for _ in self.walk())

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The frames at rising indices. If they end sooner than listed, the last one repeats."""
        return picked(self.walk(), indices)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        """The timing of the first frames, given the stamps that `walk` gave them."""
        self.assumes_rate = True
        return Timing.constant(len(stamps), DEFAULT_FPS)

    def sound(self, stamps: Sequence[Stamp], start: int) -> Sound:
        """All of it, on the clock of `timing(stamps)`, and most exactly so at the frame `start`."""
        return ()

    def spent_on_audio(self) -> int:
        """How much of `byte_size` is sound."""
        return 0

    def spent_on_picture(self, frames: range) -> int | None:
        """The bytes that the input gives to those frames; by default, their even share."""
        if self.byte_size is None:
            return None
        count = max(self.listed_count(), len(frames))
        return (self.byte_size - self.spent_on_audio()) * len(frames) // count


def picked(
    walk: Generator[PendingFrame, None, None], indices: Sequence[int]
) -> Iterator[np.ndarray]:
    """Renders only the frames at those indices, and stops after the last."""
    with contextlib.closing(walk):
        at, frame = 0, next(walk)
        for index in indices:
            for frame in itertools.islice(walk, index - at):  # noqa: B007
                pass
            at = index
            yield frame.render()


def require_file(name: str) -> None:
    if not Path(name).is_file():
        problem = "is not a file" if name and Path(name).exists() else "does not exist"
        raise InputError(f"{name or repr(name)} {problem}. Check the path.")


@contextlib.contextmanager
def explained_read_failures(name: str) -> Iterator[None]:
    """Turns the operating system's refusals into InputError."""
    try:
        yield
    except OSError as error:
        cause = str(error.strerror or error).lower()
        raise InputError(
            f"Cannot read {name}: {cause}. Check the path and its permissions."
        ) from error

"""Runs a restorer over a video of any length: in flat memory, on every device, and resumably."""

import contextlib
import functools
import hashlib
import itertools
import logging
import signal
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Protocol

import jax
import numpy as np
import safetensors.numpy

from jaxnerv.codec.workspace import Workspace
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.signals import Interrupted
from jaxnerv.tasks.chunks import Window, context, cut, in_order, workers_for
from jaxnerv.tasks.destination import Destination
from jaxnerv.tasks.scoring import Scorer
from jaxnerv.video.parts import PartWriter
from jaxnerv.video.source import VideoSource
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video

_log = logging.getLogger(__name__)

_WORK_FORMAT = "task 1"  # changes only if saved work can no longer be taken up


class Restorer(Protocol):
    """Makes output frames from the input frames near them, however the video is cut."""

    @property
    def reach(self) -> int:
        """The output at place p depends only on the frames floor(p) − reach to ceil(p) + reach."""

    @property
    def identity(self) -> str:
        """Changes whenever the results would, so that no other restorer's work is resumed."""

    def __call__(
        self,
        frames: Sequence[np.ndarray],
        places: Sequence[float],
        holes: Sequence[np.ndarray] | None,
    ) -> Iterator[np.ndarray]:
        """A uint8 frame for each place. It runs on `jax.default_device`, in many threads at once.

        Args:
            frames: Consecutive uint8 (height, width, 3) frames, which must not be changed.
            places: Ascending positions among them, from 0 to `len(frames) - 1`.
            holes: For inpainting, a boolean (height, width) for each frame.
        """


def stream(
    video: VideoSource,
    restorer: Restorer,
    destination: Destination,
    *,
    label: str,
    places: np.ndarray | None = None,
    holes: Iterable[np.ndarray] | None = None,
    timing: Timing | None = None,
    zoom: int = 1,
    given: VideoSource | None = None,
    scorer: Scorer | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Video | None:
    """Delivers the restorer's frames. Called again after an interruption, it resumes.

    Args:
        label: Of the progress bar.
        places: Of each output frame among the given ones, ascending. By default, one on each.
        holes: One for each given frame. It may be iterated more than once.
        timing: Of the output. By default, the video's.
        zoom: How many times as wide and high the restorer makes the frames.
        given: The frames for the restorer, if they are not the video's own.
        devices: By default every accelerator, or else one CPU device.
    """
    source, timing = given or video, timing or video.timing()
    count, workers, reach = len(source.timing()), workers_for(devices), restorer.reach
    every = np.arange(count) if places is None else places
    needs = functools.partial(context, reach=reach, frames=count)

    def job(window: Window, chunk: np.ndarray) -> Callable[[], Iterable[np.ndarray]]:
        frames, hidden = window.take(span := needs(chunk))
        own = (chunk - span.start).tolist()
        return lambda: (x for x, _ in zip(restorer(frames, own, hidden), own, strict=True))

    def restored(window: Window, done: int) -> Generator[np.ndarray, None, None]:
        size = 3 * video.width * video.height
        chunks = cut(every[done:], reach=reach, workers=len(workers), frame_bytes=size, zoom=zoom)
        with progress_bar(label, total=len(every), done=done, unit="frame") as bar:
            yield from in_order((job(window, x) for x in chunks), workers, bar.update)

    window, writer = Window(source, holes), destination.in_parts(video, timing, zoom=zoom)
    if writer is None:
        with contextlib.closing(restored(window, 0)) as frames:
            return destination.deliver(frames, video, timing, zoom=zoom, scorer=scorer)

    # Each part has a digest of the input that it depends on, so no pass is spent on finding one.
    window.take(range(1))
    identities = (writer.identity, every.tobytes(), window.digest(1), scorer and scorer.identity)
    settings = repr((_WORK_FORMAT, label, restorer.identity, reach, *identities))
    assert destination.path is not None
    workspace = Workspace(destination.path, hashlib.sha256(settings.encode()).hexdigest())
    with contextlib.closing(workspace), _explained_stop(workspace):
        saved = _SavedParts(workspace, writer, scorer, [needs(every[x]) for x in writer.parts])
        if not saved.take_up(window):
            _log.warning(f"The input has changed, so the work from frame {saved.frames} is redone.")
            window = Window(source, holes)
        with contextlib.closing(restored(window, saved.frames)) as frames:
            saved.complete(frames, window)
        writer.join(saved)
        workspace.clear()
    if scorer:
        scorer.report()
    return None


class _SavedParts:
    """The output's first parts, each with its scores and a digest of the input behind it."""

    def __init__(
        self, workspace: Workspace, writer: PartWriter, scorer: Scorer | None, needs: list[range]
    ) -> None:
        self._workspace, self._writer, self._scorer, self._needs = workspace, writer, scorer, needs
        self._count = self.frames = 0

    def take_up(self, window: Window) -> bool:
        """Adopts earlier work. False if some was of other input, and the window has gone by it."""
        for index, (part, span) in enumerate(zip(self._writer.parts, self._needs, strict=True)):
            if not self._workspace.has_segment(index):
                break
            record, following = self._record(index), self._needs[index + 1 : index + 2] or [span]
            window.take(range(min(following[0].start, span.stop), span.stop))
            if record["input"].tobytes() != window.digest(span.stop):
                return False
            if self._scorer:
                self._scorer.rows.extend(record["scores"])
            self._count, self.frames = index + 1, part.stop
        return True

    def complete(self, frames: Iterator[np.ndarray], window: Window) -> None:
        """Saves the remaining parts, from their frames."""
        frames = self._scorer.scored(frames) if self._scorer else frames
        for index, part in list(enumerate(self._writer.parts))[self._count :]:
            data = self._writer.pack(itertools.islice(frames, len(part)), part)
            record = {
                "data": np.frombuffer(data, np.uint8),
                "input": np.frombuffer(window.digest(self._needs[index].stop), np.uint8),
                "scores": np.array(self._scorer.rows[part.start :] if self._scorer else []),
            }
            self._workspace.save_segment(index, safetensors.numpy.save(record))

    def __iter__(self) -> Iterator[bytes]:
        return (self._record(x)["data"].tobytes() for x in range(len(self._needs)))

    def _record(self, index: int) -> dict[str, np.ndarray]:
        return safetensors.numpy.load(self._workspace.segment(index))


@contextlib.contextmanager
def _explained_stop(workspace: Workspace) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        if not workspace.has_work():
            raise
        raise Interrupted(
            f"Stopped, with the work so far in {workspace.folder}. Run the same command to go on.",
            getattr(stop, "signal_number", signal.SIGINT),
        ) from stop

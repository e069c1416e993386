"""The predictive method, under the method contract."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.format.container import front_matter
from jaxnerv.format.header import PREDICTIVE, Header, Segment, from_json, to_json
from jaxnerv.layers.motion import CELL
from jaxnerv.methods import planning
from jaxnerv.methods.contract import Decoder, Draw, Method, Plan, Request, SegmentRun, Weights
from jaxnerv.methods.options import Compression, EncodeOptions
from jaxnerv.methods.predictive.frame_encoder import encode_frame
from jaxnerv.methods.predictive.groups import GroupReader, unpack_segment
from jaxnerv.methods.predictive.lookahead import Lookahead
from jaxnerv.methods.predictive.planes import padded_shape, to_frame, to_planes
from jaxnerv.methods.predictive.rate_control import Aim, search
from jaxnerv.methods.predictive.segment_encoder import SegmentEncoder
from jaxnerv.methods.predictive.shared import DEFAULT, Shared, find_shared, load_shared
from jaxnerv.methods.predictive.syntax import Slot

DEFAULT_QUALITY = 38
_PIXEL_COST = 16  # what `Plan.frame_cost` must be for the expected time to come out right
_ENCODING_BYTES, _DECODING_BYTES = 700, 250  # of memory for each pixel of a frame
_SEGMENT_ENTRY = 16  # the most bytes by which a segment's length and checksum grow the header
_MOST_SAMPLED = 0.5  # the share of frames beyond which an estimate saves no time


@dataclasses.dataclass(frozen=True, kw_only=True)
class PredictivePlan(Plan):
    keeps_audio: ClassVar[bool] = True
    size_tolerance: ClassVar[float] = 0.03

    shared: Shared
    bytes_per_frame: float | None
    """What to spend; or, with a quality, the most to spend."""

    def encode_segment(self, frames: np.ndarray, run: SegmentRun) -> bytes:
        size = self.bytes_per_frame
        aim, ticks = Aim(self.quality, size and size * len(frames)), itertools.count(1)

        def tick() -> None:
            # How many passes it takes is not known beforehand, so the last part is only neared.
            done = next(ticks) / (4 * len(frames))
            run.report(done if done < 0.8 else 1 - 0.16 / done)

        worth = aim.first_guess(frames[..., 0].size)
        encoder = SegmentEncoder(self.shared, Lookahead(frames, worth, tick), tick)
        if encoder.sample_share() < _MOST_SAMPLED:
            worth = search(aim, encoder.estimate, worth, tolerance=3, passes=3)[1]
        outcome = search(aim, encoder.encode, worth)[0]
        if aim.is_over_limit(outcome):  # even a ruined picture is too large, so keep a good one
            aim = Aim(self.quality)
            outcome = search(aim, encoder.encode, aim.first_guess(frames[..., 0].size))[0]
        run.report(1)
        return outcome.data

    def identity(self) -> tuple[str, bytes]:
        return repr(self.header.model), repr((self.quality, self.bytes_per_frame)).encode()

    def disk_bytes(self) -> int:
        frame = self.bytes_per_frame or math.prod(self.header.size) / 16
        return int(2 * max(frame, 0) * len(self.header.timing))

    def rehearsal(self) -> Callable[[], np.ndarray]:
        """It compiles the programs for one frame while the search for motion begins."""
        blank = super().rehearsal()
        planes = to_planes(blank())
        worth = np.ones([x // CELL for x in planes.shape[1:]], np.float32)
        encode_frame(self.shared, Slot(0, ()), [], planes, worth, flows=[])
        return blank

    def explain_size(self, *, is_over: bool) -> str:
        if is_over:
            return "the header and the coarsest pictures take that much. Encode more frames"
        return "the frames, or those of some segment, need no more"


class PredictiveDecoder(Decoder):
    def __init__(self, header: Header, weights: Weights) -> None:
        self._size, self._weights = header.size, weights
        self._checksum = header.model.get("checksum")
        if not isinstance(self._checksum, str) or PREDICTIVE not in header.requires:
            raise ValueError("its header is not that of a predictive file")

    def load(self, data: bytes, frames: int) -> Draw:
        groups, shared = unpack_segment(data, frames), self._shared
        firsts = list(itertools.accumulate((x.frames for x in groups), initial=0))
        readers: dict[int, GroupReader] = {}

        def draw(position: float, _: object) -> np.ndarray:
            index = bisect.bisect_right(firsts, position) - 1
            frame, reader = int(position) - firsts[index], readers.pop(index, None)
            readers.clear()
            if reader is None or reader.has_passed(frame):
                reader = GroupReader(shared, groups[index], padded_shape(self._size))
            planes, readers[index] = reader.planes(frame), reader
            return np.asarray(to_frame(planes, self._size))

        return draw

    def memory(self, frames: int) -> float:
        return (_DECODING_BYTES + 7 * frames) * math.prod(self._size)

    @cached_property
    def _shared(self) -> Shared:
        """Loaded with the first frame, so that a file can be described without it."""
        return find_shared(str(self._checksum), self._weights)


class PredictiveMethod(Method):
    unused: ClassVar = {
        name: f"predictive trains no network, so --{name.replace('_', '-')} does not apply. "
        "Leave it out, or use another --model."
        for name in (
            *("params", "init", "epochs", "seconds", "fit_every", "seed"),
            *(field.name for field in dataclasses.fields(Compression)),
        )
    }

    def volunteers(self, options: EncodeOptions) -> bool:
        return options.choice.weights is None and self.unused.keys().isdisjoint(options.given())

    def plan(self, request: Request) -> Plan:
        source, (choice, rate, *_) = request.source, request.options
        lengths = planning.segment_lengths(request, planning.longest_segment(request))
        shared, pixels = load_shared(choice.weights or DEFAULT), math.prod(request.size)
        header = Header(
            model={"model": PREDICTIVE, "size": request.size, "checksum": shared.checksum},
            weights={},
            codes={},
            timing=source.timing(),
            pixel_aspect=source.pixel_aspect,
            segments=tuple(Segment(frames, 0, 0) for frames in lengths),
            requires=(PREDICTIVE,),
        )
        try:
            from_json(to_json(header))
        except ValueError as error:
            raise InputError(
                f"A .nerv cannot hold {source.name} like this: {str(error).rstrip('.')}. "
                "Lower --segment-frames, or use --frames, --resize or --fps."
            ) from error
        limits.require_memory(
            (_ENCODING_BYTES + 4 * lengths[0]) * pixels,
            task=f"Encoding {source.name}",
            remedy="Lower --segment-frames, or the frame size with --resize.",
        )
        front = len(front_matter(header)) + _SEGMENT_ENTRY * len(lengths)
        quality, total = rate.quality, None
        if rate.bpp is not None:
            total = rate.bpp * pixels * sum(lengths) / 8 - front + _SEGMENT_ENTRY * len(lengths) / 2
        elif quality is None:
            quality = DEFAULT_QUALITY
            if source.picture_bytes is not None and source.byte_size is not None:
                room = source.byte_size - request.audio_bytes - front
                total = min(source.picture_bytes, room)
        return PredictivePlan(
            header=header,
            frame_cost=_PIXEL_COST * pixels,
            quality=quality,
            shared=shared,
            bytes_per_frame=None if total is None else max(total, 1) / sum(lengths),
        )

    def decoder(self, header: Header, weights: Weights) -> Decoder:
        return PredictiveDecoder(header, weights)

"""The bytes of a group of frames, which needs no other, and of a segment of groups."""

import io
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxnerv.format import rans
from jaxnerv.format.range_coder import BitReader, BitWriter
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.wavelet import level_shapes
from jaxnerv.methods.predictive import coefficients, motion, pictures, syntax
from jaxnerv.methods.predictive.contexts import LEVELS, PLANES, Context
from jaxnerv.methods.predictive.frame_encoder import CodedFrame
from jaxnerv.methods.predictive.pictures import Picture
from jaxnerv.methods.predictive.shared import Shared
from jaxnerv.methods.predictive.syntax import Slot
from jaxnerv.video.varints import read_varint, varint

_LONGEST_NUMBER = 5


class Group(NamedTuple):
    frames: int
    side: bytes
    """The range coder's."""
    symbols: bytes
    """The rANS coder's."""


def pack_group(
    shared: Shared, order: Sequence[Slot], coded: Mapping[int, CodedFrame], cells: Sequence[int]
) -> Group:
    first, side, bases = min(x.frame for x in order), BitWriter(), dict[int, int]()
    syntax.code_order(side, [x.frame - first for x in order])
    for slot in order:
        write_frame(side, slot, coded[slot.frame], cells, bases)
    symbols, tables = np.concatenate([coded[x.frame].symbols for x in order], 1)
    lanes = rans.lane_count(len(symbols), shared.entropy.bits[tables, symbols].sum() / 8)
    stream = rans.encode(symbols, shared.entropy.frequencies, lanes=lanes, tables=tables)
    return Group(len(order), side.finish(), stream)


def write_frame(
    side: BitWriter, slot: Slot, frame: CodedFrame, cells: Sequence[int], bases: dict[int, int]
) -> None:
    """Its side information, in the order that `GroupReader` reads it."""
    count = len(slot.references)
    if frame.motion is not None:
        motion.code_motion(side, count, frame.motion)
    syntax.code_steps(side, slot, syntax.zone_shape(cells), bases, frame.steps)
    syntax.code_low_band(side, count, frame.low)
    places = itertools.product(reversed(range(LEVELS)), range(PLANES))
    for (level, plane), is_present in zip(places, frame.presence, strict=True):
        coefficients.code_presence(side, count, level, plane, is_present)
    syntax.code_strengths(side, frame.strengths)


class GroupReader:
    """Decodes as far as it is asked, and keeps only what later frames or later requests need.

    Raises:
        ValueError: If the group is damaged.
    """

    def __init__(self, shared: Shared, group: Group, shape: tuple[int, int]) -> None:
        self._shared, self._shape = shared, shape
        self._side = BitReader(group.side)
        self._stream = rans.Decoder(group.symbols, shared.entropy.frequencies)
        self._length, self._bases = len(group.symbols), dict[int, int]()
        self._order = syntax.code_order(self._side, [0] * group.frames)
        self._last_uses = {
            x: turn for turn, slot in enumerate(self._order) for x in slot.references
        }
        self._turns = {slot.frame: turn for turn, slot in enumerate(self._order)}
        self._turn, self._held = 0, dict[int, Picture]()

    def has_passed(self, frame: int) -> bool:
        return frame not in self._held and self._turns[frame] < self._turn

    def planes(self, frame: int) -> jax.Array:
        while frame not in self._held:
            slot = self._order[self._turn]
            self._held[slot.frame] = self._read(slot)
            self._turn += 1
            for passed in [x for x in self._held if x < frame]:
                if self._last_uses.get(passed, 0) < self._turn:
                    del self._held[passed]
            if self._turn == len(self._order):
                self._finish()
        return self._held[frame].planes

    def _finish(self) -> None:
        cargo, used = self._stream.finish()
        if any(cargo):
            raise ValueError("the coder does not end where it began")
        if used != self._length:
            raise ValueError("a group has bytes to spare")
        self._side.finish()

    def _read(self, slot: Slot) -> Picture:
        side, count, moved = self._side, len(slot.references), None
        references, cells = (
            [self._held[x] for x in slot.references],
            [x // CELL for x in self._shape],
        )
        if references:
            stored = motion.code_motion(side, count, motion.still(cells))
            moved = motion.motion_of(
                stored, pictures.inheritance_from(references, slot.times), slot.times
            )
        prediction = pictures.predict(references, moved, self._shape)
        zone_shape = syntax.zone_shape(cells)
        zones = syntax.code_steps(side, slot, zone_shape, self._bases).zones(zone_shape)
        predicted, hints = pictures.take_apart(prediction, zones)
        low_shape = [x // 2 for x in level_shapes(self._shape, LEVELS)[-1]]
        low = syntax.code_low_band(side, count, np.zeros((PLANES, *low_shape), np.int32))

        def fill(context: Context, level: int, plane: int) -> None:
            if coefficients.code_presence(side, count, level, plane):
                coefficients.read_plane(self._shared.entropy, self._stream, context, plane)

        contexts = coefficients.fill_levels(jax.device_get(hints), count, fill)
        coded = [(x.values, x.damping) for x in contexts]
        planes, remainder = pictures.rebuild(prediction, predicted, coded, low, zones)
        if (strengths := syntax.code_strengths(side)).any():
            inputs = planes, remainder, prediction, zones, count
            correction = pictures.correction(self._shared.cleanup, *inputs)
            planes = pictures.corrected(planes, correction, strengths)
        return pictures.picture_of(planes, moved, references)


def pack_segment(groups: Sequence[Group]) -> bytes:
    counts = ((x.frames, len(x.side), len(x.symbols)) for x in groups)
    heads = (b"".join(map(varint, x)) for x in counts)
    return b"".join(head + x.side + x.symbols for head, x in zip(heads, groups, strict=True))


def unpack_segment(data: bytes, frames: int) -> list[Group]:
    groups, stream = [], io.BytesIO(data)
    while stream.tell() < len(data):
        count, *sizes = (read_varint(lambda: stream.read(1), _LONGEST_NUMBER) for _ in range(3))
        if not count or stream.tell() + sum(sizes) > len(data):
            raise ValueError("a segment's groups do not add up")
        groups.append(Group(count, *map(stream.read, sizes)))
    if sum(x.frames for x in groups) != frames:
        raise ValueError("a segment's groups do not add up")
    return groups

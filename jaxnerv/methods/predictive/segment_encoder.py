"""Codes a segment's frames at one trade of bits against error, several frames at a time."""

import collections
import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.format.range_coder import BitWriter
from jaxnerv.layers.motion import CELL
from jaxnerv.methods.predictive import groups
from jaxnerv.methods.predictive.frame_encoder import CodedFrame, Lesson, encode_frame
from jaxnerv.methods.predictive.importance import Importance
from jaxnerv.methods.predictive.lookahead import Lookahead
from jaxnerv.methods.predictive.motion import StoredMotion
from jaxnerv.methods.predictive.pictures import Picture
from jaxnerv.methods.predictive.planes import to_frame
from jaxnerv.methods.predictive.samples import kind_of, sample_of
from jaxnerv.methods.predictive.shared import Shared
from jaxnerv.methods.predictive.syntax import Slot
from jaxnerv.run.devices import core_count

_MOST_THREADS = 4  # more would only wait for Python's lock
_SAME_MOTION = 1.5  # the change of worth within which motion is not searched again
_NEVER_SEARCHED = 1.0


class Outcome(NamedTuple):
    data: bytes
    size: float
    psnrs: np.ndarray
    """Of every frame: infinite where it is exact."""


class SegmentEncoder:
    def __init__(
        self,
        shared: Shared,
        lookahead: Lookahead,
        tick: Callable[[], None],
        observe: Callable[[Lesson], None] | None = None,
    ) -> None:
        """`tick` is called after each frame."""
        self._shared, self._lookahead, self._tick, self._observe = shared, lookahead, tick, observe
        self._cells = [-(-x // CELL) for x in lookahead.frames.shape[1:3]]
        self._device = jax.config.jax_default_device  # type: ignore[attr-defined]
        self._motions: dict[int, StoredMotion | None] = {}
        self._searched_at = _NEVER_SEARCHED

    def encode(self, worth: float) -> Outcome:
        """`worth` is in bits per squared unit of error, for frames that no other copies."""
        packed, psnrs = [], []
        for order in self._lookahead.orders:
            coded, scores = self._encode_group(order, order, worth)
            packed.append(groups.pack_group(self._shared, order, coded, self._cells))
            psnrs += [scores[x] for x in sorted(scores)]
        data = groups.pack_segment(packed)
        return Outcome(data, len(data), np.array(psnrs))

    def estimate(self, worth: float, *, short: bool = False) -> Outcome:
        """What `encode` would about give, from `sample_of` each group. It has no data."""
        size, psnrs = 0.0, list[float]()
        for order in self._lookahead.orders:
            sample, importance = (
                sample_of(order, short=short),
                Importance(self._lookahead, order, worth),
            )
            coded, scores = self._encode_group(order, sample, worth)
            # Where spans are short, motion is uneven, and frames of one kind differ much in size.
            loads = {
                x: self._lookahead.bits(x, importance.worth(x.frame)) if short else 1 for x in order
            }
            kinds = collections.defaultdict(list)
            for slot in (x for x in sample if x in order):
                stored = self._bytes_of(slot, coded[slot.frame])
                kinds[kind_of(slot)].append((stored, loads[slot], scores[slot.frame]))
            for slot in order:
                nearest = min(kinds, key=lambda x, slot=slot: abs(x - kind_of(slot)))  # type: ignore[misc]
                mean_size, mean_load, mean_psnr = np.mean(kinds[nearest], 0)
                size, psnrs = size + mean_size * loads[slot] / mean_load, [*psnrs, mean_psnr]
        if short:  # its motion was fitted to stand-ins
            self._motions, self._searched_at = {}, _NEVER_SEARCHED
        return Outcome(b"", size, np.array(psnrs))

    def sample_share(self, *, short: bool = False) -> float:
        """Of the work of `encode`, what `estimate` takes."""
        sampled = sum(len(sample_of(x, short=short)) for x in self._lookahead.orders)
        return sampled / len(self._lookahead.frames)

    def _bytes_of(self, slot: Slot, frame: CodedFrame) -> float:
        side = BitWriter()
        groups.write_frame(side, slot, frame, self._cells, {})
        return len(side) + self._shared.entropy.bits[frame.symbols[1], frame.symbols[0]].sum() / 8

    def _encode_group(
        self, order: Sequence[Slot], wanted: Sequence[Slot], worth: float
    ) -> tuple[dict[int, CodedFrame], dict[int, float]]:
        if abs(math.log(worth / self._searched_at)) > math.log(_SAME_MOTION):
            self._motions, self._searched_at = {}, worth
        importance = Importance(self._lookahead, order, worth)
        uses = collections.Counter(x for slot in wanted for x in slot.references)
        held: dict[int, Picture] = {}
        running: dict[Future[tuple[CodedFrame, Picture, float]], Slot] = {}
        waiting, coded, scores = list(wanted), {}, {}
        threads = min(core_count(), _MOST_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            while waiting or running:
                ready = [x for x in waiting if all(y in held for y in x.references)]
                for slot in ready[: threads - len(running)]:
                    waiting.remove(slot)
                    references = [held[x] for x in slot.references]
                    running[pool.submit(self._encode_frame, slot, references, importance)] = slot
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    frame, used = running.pop(future)
                    coded[frame], held[frame], scores[frame] = future.result()
                    self._motions[frame] = coded[frame].motion
                    uses.subtract(used)
                    held = {x: picture for x, picture in held.items() if uses[x]}
                    self._tick()
        return coded, scores

    def _encode_frame(
        self, slot: Slot, references: Sequence[Picture], importance: Importance
    ) -> tuple[CodedFrame, Picture, float]:
        source = self._lookahead.frames[slot.frame]
        with jax.default_device(self._device):
            coded, picture = encode_frame(
                self._shared,
                slot,
                references,
                importance.target(slot.frame),
                importance.worth(slot.frame),
                flows=[self._lookahead.flows[slot.frame, x].vectors for x in slot.references],
                stored=self._motions.get(slot.frame),
                observe=self._observe,
            )
            error = float(_squared_error(to_frame(picture.planes, source.shape[1::-1]), source))
        return coded, picture, 10 * math.log10(255**2 / error) if error else math.inf


@jax.jit
def _squared_error(first: Array, second: Array) -> Array:
    return jnp.mean((first.astype(jnp.float32) - second) ** 2)

"""Fits a frame's stored motion to its decoded references, for rate and distortion at once."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive import edits, matching, mesh
from jaxnerv.methods.predictive.edits import GRAIN, HALF, KEEP, MOVE, SAME_SHARE, SHARE, SOURCE
from jaxnerv.methods.predictive.matching import KNEE, SHARES, cell_bits, errors_by_share
from jaxnerv.methods.predictive.mesh_search import fit_meshes, pair_bits
from jaxnerv.methods.predictive.motion import Inheritance, StoredMotion, smooth_of, still

_EAGERNESS = 1.5  # better motion also serves the neighbours, the colours and later frames
_LEAST_HOPE, _EDIT_BITS = 6.0, 4.0
_VELOCITY_TRUST = 0.3  # between two references, the errors of a wrong velocity mostly cancel
_DAMPING = 0.5
_STRIDES = {16: 8, 8: 4, 4: 2}  # large blocks are searched by one cell in so many
_KEY = np.array([1 << 48, 1 << 33, 1 << 18, 1 << 3, 1])  # a state as one number


class MotionSearch:
    def __init__(
        self,
        brightness: Array,
        references: Sequence[Array],
        times: Sequence[int],
        worth: np.ndarray,
    ) -> None:
        """`worth` is in bits per squared unit of error, for each cell."""
        self._cells = matching.cells_of(brightness)
        self._copies = [matching.shifted_copies(x, 4) for x in references]
        self._curvature = np.asarray(self._cells.curvature)
        self._shape, self._worth = worth.shape, _EAGERNESS * worth.ravel().astype(np.float32)
        self._times, self._rates = times, np.divide(times, max(map(abs, times)))
        self._corners = np.tile(matching.corners_of(worth.shape), 2).reshape(-1, 4)
        self._all = np.arange(worth.size)

    def fit(self, flows: Sequence[np.ndarray], inherited: Inheritance) -> StoredMotion:
        """`flows` say where the cells lie in the references' sources."""
        self._free, errors = self._freely(flows)
        self._floor = cell_bits(errors, self._worth)
        stored = self._fit_smooth(inherited, errors)
        self._smooth = np.zeros_like(self._free)
        self._smooth[:, :4] = smooth_of(stored, inherited, self._times).reshape(-1, 4)
        fields = [
            edits.Field(inherited.rough, is_taken=x, times=self._times) for x in (False, True)
        ]
        costs = [self._bits(self._all, x.states + self._smooth) for x in fields]
        takes_rough = int(costs[1].sum() < costs[0].sum())
        self._field, self._costs = fields[takes_rough], costs[takes_rough]
        for side, level in zip(edits.SIDES, stored.edits, strict=True):
            rows, columns = np.indices(self._shape) // side
            owners = (rows * level.shape[1] + columns).ravel()
            for colour in range(2):
                hope = np.bincount(owners, np.maximum(self._costs - self._floor, 0))
                chosen = np.argwhere(hope.reshape(level.shape[:2]) > _LEAST_HOPE)
                if len(chosen := chosen[chosen.sum(1) % 2 == colour]):
                    level[*chosen.T] = self._edit(chosen, side)
        return stored._replace(takes_rough=takes_rough)

    def _sums(self, cells: np.ndarray, states: np.ndarray, *, slopes: bool = False) -> np.ndarray:
        places = states.copy()
        places[:, :4] += self._corners.take(cells, 0)
        places = places[:, : 2 if len(self._times) == 1 else 5]
        return matching.compare(self._cells, self._copies, cells, places, slopes=slopes)

    def _bits(self, cells: np.ndarray, states: np.ndarray) -> np.ndarray:
        return cell_bits(self._sums(cells, states)[0], self._worth[cells])

    def _freely(self, flows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's state and error if motion cost nothing."""
        states = np.zeros((len(self._all), 5), np.int32)
        states[:, : 2 * len(flows)] = np.concatenate(flows, -1).reshape(len(states), -1)
        if len(flows) == 1:
            return states, self._sums(self._all, states)[0]
        states[:, 4] = HALF
        errors = errors_by_share(self._sums(self._all, states, slopes=True), states[:, 4])
        self._blended = errors[1]
        states[:, 4] = SHARES[(errors * [[1.2], [1], [1.2]]).argmin(0)]
        return states, errors.min(0)

    def _moves_of(self, vectors: np.ndarray) -> np.ndarray:
        """The (..., 4) velocities and shifts that give these vectors."""
        first, second = vectors[..., :2], vectors[..., 2:4]
        if len(self._times) == 1:
            return np.concatenate([first / self._rates[0], 0 * first], -1)
        velocity = (second - first) / (self._rates[1] - self._rates[0])
        return np.concatenate([velocity, first - self._rates[0] * velocity], -1)

    def _fit_smooth(self, inherited: Inheritance, errors: np.ndarray) -> StoredMotion:
        count, shape = len(self._times), self._shape
        errors = self._blended if count == 2 else errors
        floor = (KNEE / self._worth + np.maximum(errors, 0)).reshape(shape)
        curvature = self._curvature.reshape(*shape, 3) / SUBPIXELS**2
        trust = [1.0] if count == 1 else [_VELOCITY_TRUST, 1.0]
        free = self._free[:, :4].reshape(*shape, 4)
        options = [
            self._moves_of(free - x * inherited.smooth).reshape(*shape, 2, 2) for x in (0, 1)
        ]
        options = [x[:, :, :count] for x in options]
        missed = [matching.quadratic(curvature[:, :, None], x) @ trust for x in options]
        takes_smooth = int(np.log(floor + missed[1]).sum() < np.log(floor + missed[0]).sum())
        meshes = fit_meshes(options[takes_smooth], curvature, floor, trust)
        return still(shape)._replace(takes_smooth=takes_smooth, meshes=meshes)

    def _edit(self, chosen: np.ndarray, side: int) -> np.ndarray:
        """The best edit of each block, which it applies."""
        sample = _sample_of(edits.Blocks.at(chosen, side, self._shape), side, self._shape[1])
        found, costs = self._best_edits(sample)
        is_worth = costs + _EDIT_BITS < sample.sums(self._costs[sample.cells])
        made = np.tile(edits.no_edits((1, 1))[0][0], (len(chosen), 1))
        if is_worth.any():  # it is put to all the cells, since it was fitted to the sample
            blocks, found = edits.Blocks.at(chosen[is_worth], side, self._shape), found[is_worth]
            states = self._field.edited(blocks, found)
            costs = self._bits(blocks.cells, states + self._smooth[blocks.cells])
            gains = blocks.sums(self._costs[blocks.cells] - costs) - _edit_bits(found)
            is_kept = gains > _EDIT_BITS
            made[is_worth.nonzero()[0][is_kept]] = found[is_kept]
            (changed,) = is_kept[blocks.owners].nonzero()
            self._field.states[blocks.cells[changed]] = states[changed]
            self._costs[blocks.cells[changed]] = costs[changed]
        return made

    def _best_edits(self, blocks: edits.Blocks) -> tuple[np.ndarray, np.ndarray]:
        """With their costs in bits."""
        count = len(blocks.starts)
        plain = np.zeros((edits.SOURCES, count, 6), np.int32)
        plain[..., SOURCE], plain[..., SHARE] = np.arange(edits.SOURCES)[:, None], SAME_SHARE

        def best_of(tried: np.ndarray, *known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            costs = self._costs_of(blocks, tried) + _edit_bits(tried)
            if known:
                tried, costs = np.concatenate([known[0][None], tried]), np.vstack([known[1], costs])
            return tried[costs.argmin(0), np.arange(count)], costs.min(0)

        best, guess = best_of(plain), self._guess(blocks)
        nearby = self._nearby(blocks, np.stack([best[0], guess]))
        best = best_of(np.concatenate([guess[None], nearby]), *best)
        return best_of(self._nearby(blocks, best[0][None]), *best)

    def _costs_of(self, blocks: edits.Blocks, tried: np.ndarray) -> np.ndarray:
        """Of (options, blocks, 6) edits, without their own bits."""
        states = self._field.edited(blocks, tried)
        costs = np.tile(self._costs[blocks.cells], (len(tried), 1))
        # Many options are the same for a cell, and each is compared only once.
        keys = np.concatenate([self._field.states[blocks.cells][None], states]) @ _KEY
        firsts = np.zeros(states.shape[:2], np.int64)
        for index in range(len(tried)):
            firsts[index] = (keys[: index + 2] == keys[index + 1]).argmax(0)
        options, places = (firsts > np.arange(len(tried))[:, None]).nonzero()
        cells = blocks.cells[places]
        costs = np.concatenate([costs[:1], costs])
        costs[options + 1, places] = self._bits(
            cells, states[options, places] + self._smooth[cells]
        )
        return blocks.sums(np.take_along_axis(costs, firsts, 0))

    def _guess(self, blocks: edits.Blocks) -> np.ndarray:
        """The cheapest edit that gives each block's neediest cell its free state."""
        hope = (self._costs - self._floor)[blocks.cells]
        is_most = hope == np.maximum.reduceat(hope, blocks.starts)[blocks.owners]
        (places,) = is_most.nonzero()
        places = places[blocks.owners[places].searchsorted(np.arange(len(blocks.starts)))]
        cells = blocks.cells[places]
        sources = self._field.table[blocks.origins(self._field.count)[:, places]]
        free = self._free[cells]
        tried = np.empty((*sources.shape[:2], 6), np.int32)
        tried[..., SOURCE] = np.arange(edits.SOURCES)[:, None]
        moves = self._moves_for((free - self._smooth[cells] - sources)[..., :4], free[:, 4])
        tried[..., MOVE] = np.rint(moves / GRAIN).clip(-mesh.MOST_MOVE, mesh.MOST_MOVE)
        tried[..., SHARE] = np.where(sources[..., 4] == free[:, 4], SAME_SHARE, free[:, 4])
        return tried[_edit_bits(tried).argmin(0), np.arange(len(cells))]

    def _moves_for(self, vectors: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """`_moves_of`, but with no shift where one reference is all that is used."""
        moves = self._moves_of(vectors)
        if len(self._times) == 2:
            alone = np.where(
                shares[..., None] == 0,
                vectors[..., :2] / self._rates[0],
                vectors[..., 2:] / self._rates[1],
            )
            moves = np.where(
                shares[..., None] == HALF, moves, np.concatenate([alone, 0 * alone], -1)
            )
        return moves

    def _nearby(self, blocks: edits.Blocks, starts: np.ndarray) -> np.ndarray:
        """Edits near (options, blocks, 6) ones, by a Gauss–Newton step or with another share."""
        states = self._field.edited(blocks, starts)
        cells = np.tile(blocks.cells, len(starts))
        sums = self._sums(cells, states.reshape(-1, 5) + self._smooth[cells], slopes=True)
        sums, worth = sums.reshape(len(sums), len(starts), -1), self._worth[blocks.cells]
        weights = KNEE / (KNEE / worth + np.maximum(sums[0], 0))
        bends = np.moveaxis(blocks.sums(weights * self._curvature[blocks.cells].T[:, None]), 0, -1)
        pulls = np.moveaxis(blocks.sums(weights * sums[1:5]), 0, -1)
        mean = matching.solve(bends, pulls[..., :2], _DAMPING)
        if len(self._times) == 1:
            moves = self._moves_of(mean)
            return _moved(starts, [moves, 2 * moves, moves * (1, 0, 0, 0), moves * (0, 1, 0, 0)])
        gap = -matching.solve(bends, pulls[..., 2:], _DAMPING)
        total = blocks.sums(weights)
        shares = HALF * np.rint(blocks.sums(weights * states[..., 4]) / total / HALF)
        vectors = np.concatenate(
            [mean - shares[..., None] / 4 * gap, mean + (1 - shares[..., None] / 4) * gap], -1
        )
        moves = self._moves_for(vectors, shares)
        reshared = starts.copy()
        costs = blocks.sums(cell_bits(errors_by_share(sums, states[..., 4]), worth))
        reshared[..., SHARE] = SHARES[costs.argmin(0)]
        return np.concatenate(
            [reshared, _moved(starts, [moves, moves * (1, 1, 0, 0), moves * (0, 0, 1, 1)])]
        )


@dataclasses.dataclass
class _Sample(edits.Blocks):
    """Some of the cells of each block, whose sums stand for all."""

    scales: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        return super().sums(values) * self.scales


def _sample_of(blocks: edits.Blocks, side: int, columns: int) -> edits.Blocks:
    if side not in _STRIDES:
        return blocks
    y, x = np.divmod(blocks.cells, columns)
    is_taken = (x + 3 * y) % _STRIDES[side] == 0  # as every block's first cell is
    owners = blocks.owners[is_taken]
    starts = owners.searchsorted(np.arange(len(blocks.starts)))
    scales = (np.bincount(blocks.owners) / np.bincount(owners)).astype(np.float32)
    return _Sample(blocks.cells[is_taken], owners, starts, blocks.donors, scales)


def _moved(starts: np.ndarray, moves: Sequence[np.ndarray]) -> np.ndarray:
    """Each of the edits, moved on by each of the moves in pixels."""
    tried = np.stack([starts] * len(moves))
    steps = np.rint(np.clip(moves, -2, 2) * SUBPIXELS / GRAIN).astype(np.int32)
    tried[..., MOVE] = (tried[..., MOVE] + steps).clip(-mesh.MOST_MOVE, mesh.MOST_MOVE)
    return tried.reshape(-1, *starts.shape[1:])


def _edit_bits(tried: np.ndarray) -> np.ndarray:
    moves = pair_bits(tried[..., 1:3]) + pair_bits(tried[..., 3:5])
    return (
        moves + np.where(tried[..., SOURCE] == KEEP, 1.5, 3) + 2 * (tried[..., SHARE] != SAME_SHARE)
    )

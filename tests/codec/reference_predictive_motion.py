"""The second decoder's motion for `predictive`, from docs/file-format-predictive.md.

Vectors are (row, column, reference, 2).
"""

from typing import NamedTuple

import numpy as np

from tests.codec.reference_predictive_pictures import ceil, rounded, zeros


class Motion(NamedTuple):
    times: list
    smooth: np.ndarray
    vectors: np.ndarray
    shares: np.ndarray


def scale(v, a, b):
    return (2 * a * v + b) // (2 * b)


def to_vectors(move, times):
    span = max(map(abs, times))
    return np.stack([scale(move[..., :2], t, span) + move[..., 2:] for t in times], -2)


def read_move(side, kind, count):
    has_shift = count == 2 and side.bit(("shift", kind))
    has_velocity = not has_shift or side.bit(("velocity", kind))
    move = [0, 0, 0, 0]
    for part, is_there in enumerate([has_velocity, has_shift]):
        if is_there:
            move[2 * part] = down = side.signed(("down", kind, count, part))
            move[2 * part + 1] = side.signed(("right", kind, count, part, down == 0))
    return np.array(move, np.int64)


def read_meshes(side, count, rows, columns):
    """Each cell's move."""

    def nodes(spacing):
        return ceil(rows - 1, spacing) + 1, ceil(columns - 1, spacing) + 1

    meshes, spacing = {}, 16
    while not meshes or spacing // 2 < max(rows, columns) - 1:
        depth, mesh, is_set = len(meshes), zeros(*nodes(spacing), 4), set()
        if side.bit(("mesh", count, depth)):
            for y, x in np.ndindex(nodes(spacing)):
                near = ((y - 1, x) in is_set) + ((y, x - 1) in is_set)
                if side.bit(("node", count, depth, near)):
                    is_set.add((y, x))
                    mesh[y, x] = read_move(side, ("node", depth > 1), count)
        meshes[spacing], spacing = mesh, 2 * spacing

    spacing = max(meshes)
    moves = 32 * meshes[spacing]
    while spacing > 1:
        spacing //= 2
        y, x = (np.arange(n) for n in nodes(spacing))
        moves = (moves[:, x // 2] + moves[:, (x + 1) // 2]) >> 1
        moves = (moves[y // 2] + moves[(y + 1) // 2]) >> 1
        moves = moves + 32 * meshes.get(spacing, 0)
    return rounded(moves, 4)


def read_edits(side, count, rows, columns):
    """For each depth, {block: (source, move, share)}."""
    found, has_edits, parents = [], side.bit(("edits",)), set()
    for depth in range(5):
        edits, split = {}, set()
        for y, x in np.ndindex(ceil(rows, 16 >> depth), ceil(columns, 16 >> depth)):
            if not ((y // 2, x // 2) in parents if depth else has_edits):
                continue
            before = [(y - 1, x), (y, x - 1)]
            is_plain = all(z not in edits and z not in split for z in [(y - 1, x - 1), *before])
            is_due = depth > 0 and y % 2 and x % 2 and is_plain
            near = 3 if is_due else sum(z in split for z in before)
            if depth < 4 and side.bit(("split", count, depth, near)):
                split.add((y, x))
            near = 3 if is_due else sum(z in edits for z in before)
            if side.bit(("edit", count, depth, near, (y, x) in split)):
                source, move, share = side.choice(("source", depth == 4), 8), zeros(4), None
                if side.bit(("moves", count, source == 0, depth < 3)):
                    move = read_move(side, ("edit", source == 0), count)
                if count == 2 and side.bit(("shares", source == 0, bool(move.any()))):
                    share = 2 * side.choice(("share",), 3)
                edits[y, x] = source, move, share
        found.append(edits)
        parents = split
    return found


def inherit(donor, index, times, rows, columns):
    """The smooth and the rough part, from the motion of reference `index`."""
    if donor is None:
        return zeros(2, rows, columns, len(times), 2)
    near = 1 if len(donor.times) == 2 and times[index] < 0 else 0

    def carried(vectors, heeds_shares):
        own, found = zeros(2, rows, columns, len(times), 2)
        for y, x in np.ndindex(rows, columns):
            is_unused = len(donor.times) == 2 and donor.shares[y, x] == (0 if near else 4)
            r = 1 - near if heeds_shares and is_unused else near
            own[y, x] = [scale(vectors[y, x, r], t, donor.times[r]) for t in times]
        own = own.clip(-(2**18), 2**18)
        for y, x in np.ndindex(rows, columns):
            down, right = rounded(own[y, x, index], 7).tolist()
            found[y, x] = own[min(max(y + down, 0), rows - 1), min(max(x + right, 0), columns - 1)]
        return found

    smooth = carried(donor.smooth, False)
    return smooth, carried(donor.vectors, True) - smooth


def read_motion(side, times, donor, index, rows, columns):
    count = len(times)
    smooth, inherited = inherit(donor, index, times, rows, columns)
    takes_smooth, takes_rough = side.bit(("takes smooth", count)), side.bit(("takes rough", count))
    smooth = takes_smooth * smooth + to_vectors(read_meshes(side, count, rows, columns), times)
    usual = 2 if count == 2 else 0
    rough, shares = takes_rough * inherited, zeros(rows, columns) + usual
    for depth, edits in enumerate(read_edits(side, count, rows, columns)):
        n = 16 >> depth
        h = n // 2
        for colour in (0, 1):
            old_rough, old_shares = rough.copy(), shares.copy()
            for (y, x), (source, move, share) in edits.items():
                if (y + x) % 2 != colour:
                    continue
                block = there = np.s_[n * y : n * y + n, n * x : n * x + n]
                if source >= 3:
                    a, b = [(-1, h), (h, -1), (n, h), (h, n), (h, h)][source - 3]
                    there = np.clip(n * y + a, 0, rows - 1), np.clip(n * x + b, 0, columns - 1)
                rough[block], shares[block] = old_rough[there], old_shares[there]
                if source in (1, 2):
                    rough[block], shares[block] = inherited[block] if source == 2 else 0, usual
                rough[block] += to_vectors(4 * move, times)
                if share is not None:
                    shares[block] = share
    return Motion(times, smooth, smooth + rough, shares)

"""The second decoder's pictures for `predictive`, from docs/file-format-predictive.md, in int64."""

import numpy as np

ANALYSIS = [(3493, 1546, -453, -98, 155), (3230, -1712, -167, 264, 0)]
SYNTHESIS = [(3230, -1546, -167, 98, 0), (3492, 1712, -453, -264, 155)]
FIRST_TAPS = [
    (0, 0, 0, 256, 0, 0, 0, 0),
    (-1, 5, -13, 253, 17, -7, 3, -1),
    (-2, 9, -24, 247, 35, -14, 7, -2),
    (-3, 12, -32, 238, 55, -21, 10, -3),
    (-4, 15, -39, 227, 76, -28, 13, -4),
    (-5, 18, -44, 213, 97, -34, 16, -5),
    (-6, 19, -46, 197, 119, -39, 18, -6),
    (-6, 20, -47, 179, 140, -43, 19, -6),
    (-6, 20, -46, 160, 160, -46, 20, -6),
]
TAPS = np.array([FIRST_TAPS[f] if f <= 8 else FIRST_TAPS[16 - f][::-1] for f in range(16)])
FADE = np.array([1, 3, 7, 13, 19, 25, 29, 31, 31, 29, 25, 19, 13, 7, 3, 1])
TO_RGB = np.array([(4730, 5793, 3344), (4730, 0, -6689), (4730, -5793, 3344)])


def ceil(a, b):
    return -(-a // b)


def zeros(*shape):
    return np.zeros(shape, np.int64)


def rounded(x, bits):
    return (x + (1 << bits - 1)) >> bits


def wrap(x):
    return (x + 2**31) % 2**32 - 2**31


def log(x):
    x = np.minimum(x, 2**24 - 1)
    e = np.searchsorted(1 << np.arange(24), x, "right") - 1
    return 16 * e + (16 * x >> e) - 16


def step(index):
    return (16 + index % 16) << index // 16


def clamped(array, rows, columns):
    """Of the last two axes, at each of these rows and columns."""
    array = array.take(np.clip(rows, 0, array.shape[-2] - 1), -2)
    return array.take(np.clip(columns, 0, array.shape[-1] - 1), -1)


def indices_at(zones, shape, pixels):
    return clamped(zones, *(np.arange(x) * pixels // 32 for x in shape))


def square_sums(array, side):
    *others, height, width = array.shape
    whole = zeros(*others, side * ceil(height, side), side * ceil(width, side))
    whole[..., :height, :width] = array
    return whole.reshape(*others, ceil(height, side), side, -1, side).sum((-3, -1))


def draw(planes, vectors, weights):
    """`weights` is (4, rows, columns)."""
    (rows, columns), span = vectors.shape[:2], np.arange(23)
    sums = zeros(4, 8 * rows + 24, 8 * columns + 24)
    for i in range(-1, rows + 1):
        for j in range(-1, columns + 1):
            cell = min(max(i, 0), rows - 1), min(max(j, 0), columns - 1)
            down, right = vectors[cell].tolist()
            y = (8 * i - 7 + down // 16 + span).clip(0, 8 * rows - 1)
            x = (8 * j - 7 + right // 16 + span).clip(0, 8 * columns - 1)
            patch = SHIFTS[down % 16] @ planes[:, y[:, None], x] @ SHIFTS[right % 16].T
            patch = rounded(patch, 16).clip(-4095, 4095) * FADE[:, None] * FADE
            patch = patch[[0, 1, 2, 0]] * weights[:, cell[0], cell[1], None, None]
            sums[:, 8 * i + 8 : 8 * i + 24, 8 * j + 8 : 8 * j + 24] += patch
    return rounded(sums[:, 12:-12, 12:-12], 10)


SHIFTS = np.array([[np.pad(taps, (u, 15 - u)) for u in range(16)] for taps in TAPS])


def predict(references, vectors, shares):
    total = 0
    for r, planes in enumerate(references):
        weights = np.stack(3 * [shares if r else 4 - shares] + [(shares == 2) * (4 if r else -4)])
        total = total + draw(planes, vectors[:, :, r], weights)
    return rounded(total, 2)


def filtered(array, taps):
    for axis in (-2, -1):
        line = np.moveaxis(array, axis, -1)
        n = line.shape[-1]
        places, total = np.arange(n), 0
        for d in range(-4, 5):
            m = (places + d) % (2 * n - 2)
            weights = np.array(taps)[places % 2, abs(d)]
            total = total + weights * line.take(np.minimum(m, 2 * n - 2 - m), -1)
        array = np.moveaxis(wrap(total + 2048) >> 12, -1, axis)
    return array


def analyse(low):
    levels = []
    for _ in range(6):
        level = filtered(clamped(low, *(np.arange(x + x % 2) for x in low.shape[1:])), ANALYSIS)
        low = level[:, ::2, ::2].copy()
        level[:, ::2, ::2] = 0
        levels.append(level)
    return levels


def hints(predicted, zones, level):
    """Channels 3 to 6 of the places, and 3 to 7 of the tiles."""

    def in_steps(size, index):
        return np.minimum(log(size + step(index)) - index - 64, 127)

    index = indices_at(zones, predicted.shape[1:], 2**level)
    places = np.sign(predicted) * in_steps(8 * abs(predicted), index)
    index = index[::8, ::8]
    return places, np.stack([*in_steps(square_sums(abs(predicted), 8) >> 1, index), index >> 2])


def remainder_of(predicted, coded, low, zones):
    """`coded` has each level's values and its tiles' damping."""

    def dequantised(values, level):
        return wrap(values * step(indices_at(zones, values.shape[1:], 2**level)) + 2) >> 2

    low = dequantised(low, 6)
    for level in reversed(range(6)):
        (values, damping), (height, width) = coded[level], predicted[level].shape[1:]
        damping = clamped(damping, np.arange(height) // 8, np.arange(width) // 8)
        mixed = dequantised(values, level) - (damping * predicted[level][:3] >> 1)
        mixed[:, ::2, ::2] = low[:, : height // 2, : width // 2]
        low = filtered(mixed, SYNTHESIS)
    return low


def valid(planes):
    return np.stack([planes[0].clip(0, 3533), *planes[1:].clip(-1700, 1700)])


def correction(weights, planes, remainder, disagreement, zones, count):
    def layer(name, x):
        kernel, (height, width, _) = weights[f"cleanup/{name}/kernel"], x.shape
        x = np.pad(x, [(len(kernel) // 2,) * 2] * 2 + [(0, 0)])
        total = weights[f"cleanup/{name}/bias"]
        for a, b in np.ndindex(kernel.shape[:2]):
            taps = np.ascontiguousarray(kernel[a, b].T)
            total = total + np.einsum("yxi,oi->yxo", x[a : a + height, b : b + width], taps)
        return total >> 8

    def act(x):
        return x.clip(0, 2047)

    quarters = [(0, 0), (0, 1), (1, 0), (1, 1)]
    sums = square_sums(planes, 2)
    y, x = (np.arange(n) for n in sums.shape[1:])
    mean = 202 * sum(clamped(sums, y + a, x + b) for a in range(-4, 5) for b in range(-4, 5)) >> 16
    index = indices_at(zones, sums.shape[1:], 2)
    parts = [planes[p, a::2, b::2] - mean[p] for p in range(3) for a, b in quarters]
    others = [*remainder.clip(-4096, 4096) * (count > 0), disagreement]
    parts += [other[a::2, b::2] for other in others for a, b in quarters]
    parts = [rounded(part * (2**18 // step(index)), 10).clip(-2047, 2047) for part in parts]
    parts += [2 * index - 160, *(np.full_like(index, 64 * (count == n)) for n in range(3))]

    x = act(layer("stem", np.stack(parts, -1)))
    y = act(layer("down", np.concatenate([x[a::2, b::2] for a, b in quarters], -1)))
    y = layer("up", act(y + layer("wide_1", act(layer("wide_0", y)))))
    for n, (a, b) in enumerate(quarters):
        x[a::2, b::2] += y[..., 32 * n : 32 * n + 32]
    x = layer("head", act(layer("fine", act(x)))).clip(-2047, 2047)
    found = zeros(*planes.shape)
    for p in range(3):
        for n, (a, b) in enumerate(quarters):
            found[p, a::2, b::2] = rounded(x[..., 4 * p + n] * step(index), 11)
    return found


def corrected(planes, change, strengths):
    return valid(planes + rounded(change * np.array(strengths)[:, None, None], 2))


def to_frame(planes, width, height):
    colours = np.moveaxis(planes[:, :height, :width], 0, -1) @ TO_RGB.T
    return rounded(colours, 16).clip(0, 255).astype(np.uint8)

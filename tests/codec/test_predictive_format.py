"""The predictive decoder against the second one, which follows docs/file-format-predictive.md."""

import random

import jax
import numpy as np
import pytest
from flax.traverse_util import unflatten_dict
from safetensors.numpy import load_file

import jaxnerv
from jaxnerv.errors import InputError
from jaxnerv.format.range_coder import BitReader, BitWriter
from jaxnerv.methods.predictive import cleanup, motion, pictures, syntax
from jaxnerv.methods.predictive.groups import GroupReader, unpack_segment
from jaxnerv.methods.predictive.planes import padded_shape, to_frame
from jaxnerv.methods.predictive.shared import Shared, load_shared
from tests.codec import reference_decoder, reference_predictive
from tests.codec import reference_predictive_pictures as reference
from tests.codec.invented import SIZE, Inventor, file_of, invent_group
from tests.codec.reference_predictive_motion import read_motion

assert_equal = np.testing.assert_array_equal


@pytest.fixture(scope="module")
def everything():
    """Two groups, and what the first holds."""
    (first, seen), (second, _) = invent_group(1, 7), invent_group(2, 3)
    return [first, second], seen


def saved(folder, groups, size=SIZE):
    (path := folder / "clip.nerv").write_bytes(file_of(groups, size))
    return path


def assert_decoders_agree(path):
    expected = reference_decoder.decode(path.read_bytes())
    assert_equal(jaxnerv.decode(path).frames, expected)
    return expected


def test_both_decoders_give_the_same_frames(everything, tmp_path):
    frames = assert_decoders_agree(path := saved(tmp_path, everything[0]))
    assert frames.shape == (10, 53, 71, 3)
    assert np.isin(frames, (0, 255)).mean() < 0.25
    assert_equal(jaxnerv.decode(path, frames=slice(2, None, 3)).frames, frames[2::3])


def test_that_file_holds_all_of_the_syntax(everything):
    (group, _), seen = everything

    def values(name):
        return {value for _, value in seen[name]}

    def where_set(name, part):
        return {context[part] for context, value in seen[name] if value}

    order = reference_predictive.read_order(reference_predictive.Side(group.side), 7)
    assert order[0] == (3, [])
    assert {(2, (3,)), (6, (3,)), (5, (3, 6))} < {(x, tuple(ends)) for x, ends in order}
    for name in ("takes smooth", "takes rough", "shift", "velocity", "moves", "shares", "present"):
        assert values(name) == {0, 1}
    assert where_set("node", 0) == where_set("edit", 0) == {1, 2}
    assert where_set("edit", 1) == set(range(5))
    assert where_set("has low", 0) == {0, 1, 2}
    assert where_set("present", 1) == set(range(6))
    assert values("source") == set(range(8))
    assert values("share") == {0, 1, 2}
    assert values("strength") == set(range(6))
    assert len(values("zone")) > 2
    assert max(values("token")) > 8  # which has raw bits
    assert values("damping") == {0, 1, 2}


def test_sums_that_overflow_wrap_as_specified(tmp_path, monkeypatch):
    path = saved(tmp_path, [invent_group(3, 3, is_wild=True)[0]])
    frames = assert_decoders_agree(path)
    monkeypatch.setattr(reference, "wrap", lambda x: x)
    weights, _ = reference_predictive.load_weights()
    inventor = Inventor(3, order=[0, 1], is_wild=True)
    unwrapped = reference_predictive.read_group(weights, inventor, inventor, 3, SIZE)
    assert (reference.to_frame(unwrapped[0], *SIZE) != frames[0]).any()


@pytest.mark.parametrize("cells", [(1, 1), (25, 2), (17, 18), (3, 70)])
@pytest.mark.parametrize("is_wild", [False, True])
def test_both_decoders_give_the_same_motion(cells, is_wild):
    """Each frame inherits from the one before, on frames with up to four meshes."""
    chain = [([5], 0), ([-7], 0), ([-2, 5], 1), ([-1, 4], 0), ([-3, 1], 1), ([-2, 1], 0)]
    inventor, expected = Inventor(4, is_wild=is_wild), [None]
    for times, index in chain:
        expected.append(read_motion(inventor, times, expected[-1], index, *cells))
    assert min(cells) < 3 or {x[2] for x, _ in inventor.seen["edit"]} == {0, 1, 2, 3}
    side, found = BitReader(inventor.side.finish()), None
    for (times, index), wanted in zip(chain, expected[1:], strict=True):
        stored = motion.code_motion(side, len(times), motion.still(cells))
        found = motion.motion_of(
            stored, motion.inheritance(cells, times, found, times[index]), times
        )
        assert_equal(found.vectors[..., : 2 * len(times)], wanted.vectors.reshape(*cells, -1))
        assert_equal(found.shares, wanted.shares)


def test_both_decoders_give_the_same_zones():
    slots = [syntax.Slot(0, x) for x in [(), (4,), (-1, 1), (-2, 3), (-4, 9), (-8, 8), (-16, 17)]]
    inventor, bases = Inventor(5, is_wild=True), {}
    expected = [reference_predictive.read_zones(inventor, x.times, bases, 9, 14) for x in 3 * slots]
    assert {value for _, value in inventor.seen["zone side"]} == {0, 1, 2, 3}
    side, bases = BitReader(inventor.side.finish()), {}
    found = [syntax.code_steps(side, x, (9, 14), bases).zones((9, 14)) for x in 3 * slots]
    assert_equal(found, expected)


@pytest.mark.parametrize("layer", ["wide_0", "wide_1"])
def test_an_accelerators_convolution_is_the_processors(layer, monkeypatch):
    kernel = load_shared().cleanup[f"{layer}/kernel"].astype(np.float32)
    x = np.random.default_rng(0).integers(-2047, 2048, (1, 14, 18, kernel.shape[2]))
    x[0, :3, :3] = 2047 * np.sign(kernel[..., 0])  # the largest sum that there can be
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(x[0], [(1, 1), (1, 1), (0, 0)]), (3, 3), (0, 1)
    )
    expected = np.einsum("yxiab,abio->yxo", windows, kernel.astype(np.int64))
    paths = {}
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *_, **given: paths.update(given))
    cleanup._correlate(x, kernel)
    assert paths.keys() == {"cpu", "default"}
    for path in paths.values():
        assert_equal(jax.jit(path)(x.astype(np.float32), kernel)[0], expected)


def damaged(group, draw):
    name = draw.choice(["side", "side", "symbols"])
    data = bytearray(getattr(group, name))
    place = draw.randrange(len(data))
    match draw.randrange(4):
        case 0:
            data[place] ^= 1 << draw.randrange(8)
        case 1:
            del data[place:]
        case 2:
            data[place:] = draw.randbytes(len(data))
        case 3:
            data[place:] = draw.choice([b"\0", b"\xff"]) * len(data)
    return group._replace(**{name: bytes(data)})


def test_damaged_groups_are_refused(everything):
    shared, draw, refusals = load_shared(), random.Random(0), []
    for _ in range(24):
        group = damaged(everything[0][1], draw)
        try:
            GroupReader(shared, group, padded_shape(SIZE)).planes(1)  # which is coded last
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) >= 21
    assert len(set(refusals)) >= 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x._replace(symbols=x.symbols + b"\0"), "a group has bytes to spare"),
        (lambda x: x._replace(side=x.side + b"\0"), "side information has bytes to spare"),
        (lambda x: x._replace(side=b""), "cut short"),
        (lambda x: x._replace(symbols=b""), "lanes"),
        (lambda x: x._replace(frames=2), "out of order"),
    ],
)
def test_a_damaged_group_with_a_valid_checksum_is_explained(everything, tmp_path, change, reason):
    with pytest.raises(InputError, match=f"is damaged: .*{reason}"):
        jaxnerv.decode(saved(tmp_path, [change(everything[0][1])]))


@pytest.mark.parametrize(
    "segment", [b"", b"\1", b"\2\0\0", b"\0\0\0\1\0\0", b"\1\1\0", b"\1\x80\x80\x80\x80\x80\0\0"]
)
def test_groups_must_fill_their_segment(segment):
    with pytest.raises(ValueError, match=r"group|number"):
        unpack_segment(segment, 1)


def test_values_beyond_their_limits_are_refused():
    def reader(context, value):
        side = BitWriter()
        side.signed(context, value)
        return BitReader(side.finish() + bytes(8))

    with pytest.raises(ValueError, match="step is out of range"):
        syntax.code_steps(reader("base", 97), syntax.Slot(0, ()), (1, 1), {})
    with pytest.raises(ValueError, match="value is out of range"):
        syntax.code_grid(reader("low", 2**20), "low", np.zeros((1, 1), int), is_smooth=True)
    with pytest.raises(ValueError, match="too long"):
        motion.mesh.code_move(reader("down", -4097), "node", 1, [0, 0, 0, 0])


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("entropy/signed", lambda x: x[:2], "not those of the networks"),
        ("entropy/tile", lambda x: x.astype(np.float32), "not integers"),
        ("entropy/offsets", lambda x: x + np.int8([0, 9, 0]), "offset"),
        ("entropy/tile_offsets", lambda x: x - np.int8([1, 0, 0]), "offset"),
        ("entropy/frequencies", lambda x: x // 2, "frequencies"),
        ("entropy/frequencies", lambda x: np.roll(x, 1, 1), "frequencies"),
        ("entropy/flag/second", lambda x: np.full_like(x, 257), "too large"),
        ("cleanup/down/kernel", lambda x: np.full_like(x, 65), "too large"),
    ],
)
def test_weights_that_break_the_rules_are_refused(name, change, reason):
    tensors = load_file(reference_predictive.SHIPPED)
    with pytest.raises(ValueError, match=reason):
        Shared.of(unflatten_dict(tensors | {name: change(tensors[name])}, sep="/"))


@pytest.mark.manual
@pytest.mark.parametrize("size", [(1, 1), (8, 8), (9, 200)])
def test_tiny_frames_decode_as_specified(size, tmp_path):
    groups = [invent_group(6, 7, size)[0], invent_group(7, 3, size, is_wild=True)[0]]
    assert_decoders_agree(saved(tmp_path, groups, size))


@pytest.mark.manual
@pytest.mark.optimised
def test_each_kernel_is_exact_at_720p():
    """XLA's CPU backend has given wrong sums at large shapes only. Run it with --as-users-do."""
    draw, shape, cells = np.random.default_rng(0), (720, 1280), (90, 160)
    weights, shared, done = reference_predictive.load_weights()[0], load_shared(), []

    def sparse(most, shape, share):
        return draw.integers(-most, most + 1, shape) * (draw.random(shape) < share)

    def int32(x):
        return x.astype(np.int32)

    for count in range(3):
        moved, prediction = None, reference.zeros(4, *shape)
        if count:
            vectors = sparse(200, (*cells, 2, 2), 0.9) + sparse(30_000, (*cells, 2, 2), 0.02)
            shares = 2 * draw.integers(0, 3, cells) * (count - 1)
            moved = motion.Motion([], None, int32(vectors.reshape(*cells, 4)), int32(shares))
            prediction = reference.predict(done, vectors, shares)
        held = [pictures.Picture(x.astype(np.int16), None, 0) for x in done]
        assert_equal(drawn := pictures.predict(held, moved, shape), prediction)

        zones, predicted = draw.integers(40, 90, (23, 40)), reference.analyse(prediction)
        levels, hints = pictures.take_apart(drawn, int32(zones))
        coded, given = [], []
        for n, level in enumerate(predicted):
            places, tiles = reference.hints(level, zones, n)
            assert_equal(levels[n], level)
            assert_equal(hints[n].places, places)
            assert_equal(hints[n].tiles, tiles)
            values = sparse(9, (3, 8 * tiles.shape[1], 8 * tiles.shape[2]), 0.1)
            damping = abs(sparse(2, (3, *tiles.shape[1:]), 0.3))
            coded.append((values[:, : level.shape[1], : level.shape[2]], damping))
            given.append((values.astype(np.int16), damping.astype(np.int8)))

        low = sparse(99, (3, 12, 20), 1)
        low[0] += 1000 * (count == 0)
        remainder = reference.remainder_of(predicted, coded, low, zones)
        planes = reference.valid(prediction[:3] + remainder)
        rebuilt = pictures.rebuild(drawn, levels, given, int32(low), int32(zones))
        assert_equal(rebuilt, (planes, remainder.clip(-4096, 4096)))

        change = reference.correction(weights, planes, remainder, prediction[3], zones, count)
        found = pictures.correction(shared.cleanup, *rebuilt, drawn, int32(zones), count)
        assert_equal(found, change)
        assert change.any()
        done.append(reference.corrected(planes, change, [5, 3, 1]))
        assert_equal(final := pictures.corrected(rebuilt[0], found, np.int32([5, 3, 1])), done[-1])
        assert_equal(to_frame(final, (1280, 720)), reference.to_frame(done[-1], 1280, 720))

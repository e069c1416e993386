"""Damaged, hostile and future files."""

import copy
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.format import limits
from jaxnerv.format.container import NervFile
from jaxnerv.format.layout import layout_of
from jaxnerv.methods.planning import draft_header
from jaxnerv.models import PRESETS, NeRVConfig
from jaxnerv.video import open_video
from tests.codec.fixtures import GOLDEN, forge, waves
from tests.codec.reference_decoder import split

GOOD = (GOLDEN / "nerv.nerv").read_bytes()


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "suspect.nerv").write_bytes(data)
        return tmp_path / "suspect.nerv"

    return save


def setting(**changes):
    return lambda header: header["model"].update(changes)


def test_every_truncation_and_flipped_byte_is_refused_by_name(saved):
    places = [*range(40), *range(40, len(GOOD), 23), len(GOOD) - 1]
    flipped = [GOOD[:at] + bytes([GOOD[at] ^ 4]) + GOOD[at + 1 :] for at in places]
    for data in [*(GOOD[:at] for at in places), *flipped, GOOD + b"\0"]:
        with pytest.raises(InputError, match=r"suspect\.nerv"):
            jaxnerv.info(saved(data))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"RIFF" + bytes(40), r"not a \.nerv"),
        (GOOD[:-1], "cut short"),
        (GOOD[:8] + b"\2" + GOOD[9:], "version, 2, is newer.*Upgrade"),
        (forge(GOOD, lambda x: x["requires"].append("motion")), "'motion'.*Upgrade"),
        (forge(GOOD, setting(model="future")), "'future'.*Upgrade.*MODELS"),
        (forge(GOOD, setting(stem=9)), "not those of its model"),
        (forge(GOOD, lambda x: x["weights"].reverse()), "not those of its model"),
        (forge(GOOD, text=b"[" * 100_000), "not JSON"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_message_gives_the_cause(saved, data, message):
    with pytest.raises(InputError, match=message):
        jaxnerv.decode(saved(data))


def test_unknown_optional_keys_are_ignored(saved):
    video = jaxnerv.decode(saved(forge(GOOD, lambda x: x.update(chapters=[1, 2]))))
    np.testing.assert_array_equal(video.frames, jaxnerv.decode(GOLDEN / "nerv.nerv").frames)


@pytest.mark.parametrize("time_base", [[2**32 - 1, 1], [1, 2**32 - 1]])
def test_timing_that_a_movie_cannot_hold_is_explained(saved, time_base):
    path = saved(forge(GOOD, lambda x: x.update(time_base=time_base)))
    with pytest.raises(InputError, match=r"Write a \.npy"):
        jaxnerv.decode(path, path.with_suffix(".mp4"))
    assert list(path.parent.iterdir()) == [path]


def many_frames(header):
    header.update(durations=[[2**31, 1]], segments=[[2**31, 100, 0]])


HOSTILE = {
    "wide frames": (setting(size=[10**6, 1]), "along a side"),
    "large frames": (setting(size=[16384, 16384]), "pixels in a frame"),
    "wide layer": (setting(stem=10**9), "as a model's setting"),
    "many stages": (setting(strides=[1] * 5000, widths=[1] * 5000), "entries"),
    "long pixels": (lambda x: x.update(pixel_aspect=[1, 2**31]), "pixel's sides"),
    "many frames": (many_frames, "frames is beyond"),
    "huge tensor": (lambda x: x["weights"].append(["x", [2**31] * 8]), "values in a segment"),
    "more than fits": (lambda x: x["weights"].append(["x", [10**8]]), "cannot hold"),
    "many tensors": (lambda x: x.update(weights=[[str(n), []] for n in range(9999)]), "tensors"),
    "huge maps": (setting(size=[8192, 8192], widths=[5, 60000]), "decoder's arrays"),
    "huge strides": (setting(strides=[65536] * 4, widths=[65536] * 4), "decoder's arrays|be built"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_small_file_that_claims_too_much_is_refused_without_allocating(saved, name):
    edit, message = HOSTILE[name]
    path = saved(forge(GOOD, edit))
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        jaxnerv.decode(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_tracing_a_model_allocates_nothing_that_grows_with_its_seed_map(saved):
    edit = setting(size=[4096, 4096], strides=[1, 1])
    path = saved(forge((GOLDEN / "enerv.nerv").read_bytes(), edit))
    tracemalloc.start()
    with pytest.raises(InputError, match="decoder's arrays"):
        jaxnerv.decode(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_tracing_stops_at_the_limit_on_layers(monkeypatch):
    monkeypatch.setattr(limits, "LAYER_CALLS", 5)
    with pytest.raises(InputError, match="6 calls"):
        layout_of(NeRVConfig(size=(5, 5), strides=(1,) * 9, widths=(1,) * 9, seed_width=1))


def test_a_header_that_inflates_without_end_is_refused(saved):
    with pytest.raises(InputError, match="bytes of header"):
        NervFile(saved(forge(GOOD, text=b" " * 20_000_000)))


def test_a_bad_header_is_refused_before_jax_is_imported(saved):
    path = saved(forge(GOOD, HOSTILE["wide layer"][0]))
    script = (
        "import sys; from jaxnerv.cli import main; path = sys.argv[1];"
        "print(main(['decode', path, '-o', path + '.npy']), main(['info', path]),"
        "'jax' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert result.stdout.split() == ["1", "1", "False"], result.stderr


def test_the_limits_admit_the_largest_preset_at_8k():
    settings = vars(PRESETS["nerv-l"]) | {"size": (7680, 4320), "strides": (5, 3, 2, 2, 2, 2, 2)}
    config = NeRVConfig(**settings | {"widths": (112,) + (96,) * 6})
    assert draft_header(config, open_video(waves(2)), [2]).size == (7680, 4320)


def test_a_range_needs_only_its_own_segment(saved):
    path, whole = saved(GOOD[:-1] + bytes([GOOD[-1] ^ 1])), jaxnerv.decode(GOLDEN / "nerv.nerv")
    part = jaxnerv.decode(path, frames=slice(1, 3))
    np.testing.assert_array_equal(part.frames, whole.frames[1:3])
    assert part.timing == whole.timing[1:3]
    with pytest.raises(InputError, match="frames 3:5 fail their checksum"):
        jaxnerv.decode(path, path.with_suffix(".npy"))
    assert list(path.parent.iterdir()) == [path]


def outcome(path):
    """Any exception but a refusal by name fails the test."""
    try:
        video = jaxnerv.decode(path, frames=slice(0, 5))
    except InputError as error:
        assert path.name in str(error)
        return "refused"
    assert video.frames.dtype == np.uint8
    return "decoded"


def test_mutated_segments_with_repaired_checksums(saved):
    rng, (_, segments), outcomes = np.random.default_rng(0), split(GOOD), []
    for _ in range(100):
        data = bytearray(segments[0])
        at = rng.integers(len(data))
        data[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.bytes(rng.choice([0, 1, 1, 1, 4]))
        outcomes.append(outcome(saved(forge(GOOD, segments=[bytes(data), segments[1]]))))
    assert set(outcomes) == {"refused", "decoded"}


def test_mutated_header_bytes_with_repaired_checksums(saved):
    rng, text, outcomes = np.random.default_rng(1), json.dumps(split(GOOD)[0]).encode(), []
    for _ in range(300):
        data = bytearray(text)
        data[rng.integers(len(data))] = rng.choice(list(b'0-.e"[]{},: \xff\0'))
        outcomes.append(outcome(saved(forge(GOOD, text=bytes(data)))))
    assert set(outcomes) == {"refused", "decoded"}


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:2])
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def test_every_header_field_with_every_wrong_kind_of_value(saved):
    header = split(GOOD)[0]
    wrong = [None, True, -1, 0, 10**400, float("nan"), "x", [], [[]], {}, {"a": 1}]
    outcomes = []
    for *parents, key in places(header):
        for value in wrong:
            node = mutated = copy.deepcopy(header)
            for parent in parents:
                node = node[parent]
            node[key] = value
            outcomes.append(outcome(saved(forge(GOOD, text=json.dumps(mutated).encode()))))
    assert outcomes.count("decoded") <= 2 < len(outcomes)

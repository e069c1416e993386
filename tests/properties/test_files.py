"""A .nerv gives back its header, segments and sound, and notices any change to its bytes."""

import dataclasses
import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxnerv import InputError
from jaxnerv.format.container import NervFile, write_file
from jaxnerv.format.header import NEIGHBOURS, PREDICTIVE, Header, Segment
from jaxnerv.video import matroska
from jaxnerv.video.sound import packing
from jaxnerv.video.sound.track import Packet, Track
from jaxnerv.video.timing import Timing
from tests.codec import reference_decoder

SHAPES = st.dictionaries(st.text(), st.lists(st.integers(1, 9), max_size=4).map(tuple), max_size=3)
TIMES = st.integers(-packing.MOST_TIME, packing.MOST_TIME)
DURATIONS = st.sampled_from([0, 1024]) | st.integers(0, packing.MOST_DURATION)


def ratios(most):
    return st.builds(Fraction, st.integers(1, most), st.integers(1, most))


@st.composite
def tracks(draw):
    times = draw(st.sets(TIMES | st.sampled_from(range(0, 4096, 1024)), min_size=1, max_size=6))
    data = st.binary(min_size=1, max_size=40)
    packets = [Packet(draw(data), x, draw(DURATIONS), draw(DURATIONS)) for x in sorted(times)]
    return Track(
        entry=matroska.joined({0x86: b"A_OPUS", 0x63A2: draw(data)}),
        rate=draw(st.integers(1, packing.MOST_RATE)),
        start=draw(TIMES),
        packets=lambda: (x for x in packets),
    )


@st.composite
def contents(draw):
    lengths = draw(st.lists(st.integers(1, 5), min_size=1, max_size=4))
    durations = st.lists(st.integers(1, 1000), min_size=sum(lengths), max_size=sum(lengths))
    sound = tuple(draw(st.lists(tracks(), max_size=2)))
    header = Header(
        model={"model": draw(st.text()), "size": [draw(st.integers(1, 8192)) for _ in "xy"]},
        weights=draw(SHAPES),
        codes=draw(SHAPES),
        timing=Timing.from_durations(np.array(draw(durations)), draw(ratios(10**6))),
        pixel_aspect=draw(ratios(256)),
        segments=tuple(Segment(frames, 0, 0) for frames in lengths),
        requires=draw(st.sampled_from([(), (NEIGHBOURS,), (PREDICTIVE,)])),
        audio=tuple(packing.extent_of(packing.pack(x)) for x in sound),
    )
    return header, [draw(st.binary(min_size=40)) for _ in lengths], sound


def read_whole(path):
    file = NervFile(path)
    segments = [file.read_segment(x) for x in range(len(file.header.segments))]
    return file.header, segments, file.read_sound()


def as_values(sound):
    return [(x.entry, x.rate, x.start, list(x.packets())) for x in sound]


@given(contents())
def test_what_is_written_is_read(tmp_path, written):
    (header, segments, sound), path = written, tmp_path / "a.nerv"
    write_file(path, header, segments.__getitem__, sound)
    found, found_segments, found_sound = read_whole(path)
    assert dataclasses.replace(found, segments=header.segments) == header
    assert (found.lengths, found_segments) == (header.lengths, segments)
    assert as_values(found_sound) == as_values(sound)
    assert reference_decoder.split(path.read_bytes())[1] == segments


@given(contents(), st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_changed_lost_or_added_byte_is_noticed(tmp_path, written, place, change):
    (header, segments, sound), path = written, tmp_path / "a.nerv"
    write_file(path, header, segments.__getitem__, sound)
    data = path.read_bytes()
    at = int(place * len(data))
    changed = bytes([data[at] ^ change])
    for middle, rest in itertools.product([b"", changed, changed * 2], [data[at + 1 :], b""]):
        path.write_bytes(data[:at] + middle + rest)
        with pytest.raises(InputError):
            read_whole(path)

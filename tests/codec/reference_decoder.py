"""A second decoder, which follows docs/file-format.md and shares no code with jaxnerv.

It is scalar where it can be and float64 throughout, and trusts its input. This half turns bytes
into tensors; reference_networks.py turns those into frames. The model `predictive` has its own
files, which begin at reference_predictive.py.
"""

import io
import json
import math
import struct
import zlib

import numpy as np

from tests.codec.reference_cavinr import tiled_frames
from tests.codec.reference_grid import Lanes, grid_frames, slot_starts, sparse_tensors
from tests.codec.reference_networks import Network
from tests.codec.reference_predictive import predictive_frames


def split(data):
    """The header, and each segment's bytes."""
    assert data[:10] == bytes.fromhex("894E4552560D0A1A") + b"\1\0"
    end = 14 + int.from_bytes(data[10:14], "little")
    assert int.from_bytes(data[end : end + 4], "little") == zlib.crc32(data[:end])
    header, rest = json.loads(zlib.decompress(data[14:end], -15)), io.BytesIO(data[end + 4 :])
    segments = [rest.read(length) for _, length, _ in header["segments"]]
    assert [zlib.crc32(x) for x in segments] == [crc for _, _, crc in header["segments"]]
    assert len(rest.read()) == sum(length for length, _ in header.get("audio", []))
    return header, segments


def sound(data):
    """Each track's (rate, start, entry, packets). A packet is (data, time, duration, padding)."""
    rows = split(data)[0]["audio"]
    rest, tracks = io.BytesIO(data[-sum(length for length, _ in rows) :]), []
    for length, checksum in rows:
        stream = io.BytesIO(rest.read(length))
        assert zlib.crc32(stream.getvalue()) == checksum
        rate, start, entry = number(stream), signed(stream), stream.read(number(stream))
        packets, time, duration = [], 0, 0
        while stream.tell() < length:
            n = number(stream)
            time += duration + (signed(stream) if n & 1 else 0)
            duration = number(stream) if n & 2 else duration
            padding = number(stream) if n & 4 else 0
            packets.append((stream.read(n // 8), time, duration, padding))
        tracks.append((rate, start, entry, packets))
    return tracks


def number(stream):
    (byte,) = stream.read(1)
    return byte if byte < 128 else byte - 128 + 128 * number(stream)


def signed(stream):
    n = number(stream)
    return -(n + 1) // 2 if n % 2 else n // 2


def decode(data, shared=None):
    """`shared` is a cavinr's decoder by name, or a file of shared weights, unless it is shipped."""
    header, segments = split(data)
    if header["model"]["model"] == "predictive":
        return np.concatenate([predictive_frames(header["model"], x, shared) for x in segments])
    frames = []
    for (count, _, _), segment in zip(header["segments"], segments, strict=True):
        found = tensors(header, segment, count)
        if header["model"]["model"] == "cavinr":
            frames.extend(tiled_frames(header["model"], found["tokens"], count, shared))
            continue
        if header["model"]["model"] == "grid":
            frames.extend(grid_frames(header["model"], found, count, shared))
            continue
        codes = {name: found.pop(name) for name, _ in header["codes"]}
        frames.extend(Network(header["model"], found).frames(count, codes))
    return np.rint(255 * np.clip(frames, 0, 1)).astype(np.uint8)


def tensors(header, segment, frames):
    shapes = dict(header["weights"] + [[x, [frames, *row]] for x, row in header["codes"]])
    if "neighbours" in header["requires"]:
        return dict(zip(shapes, sparse_tensors(list(shapes.values()), segment), strict=True))
    stream, found = io.BytesIO(segment), {}
    for name, shape in shapes.items():
        coder, kind, length = struct.unpack("<BBI", stream.read(6))
        assert coder == 0
        sides = [shape[-1] if kind else 1]
        if kind == 2:
            assert "axis_steps" in header["requires"]
            (axes,) = stream.read(1)
            sides = [side if axes & 2**axis else 1 for axis, side in enumerate(shape)]
        steps = [struct.unpack("<f", b"\0\0" + stream.read(2))[0] for _ in range(math.prod(sides))]
        steps = np.reshape(steps, sides)
        found[name] = np.reshape(levels(stream.read(length), math.prod(shape)), shape) * steps
    assert not stream.read()
    return found


def levels(data, count):
    stream = io.BytesIO(data)
    shift, first, length = struct.unpack("<BiH", stream.read(7))
    start = slot_starts(stream.read(length))
    lanes = Lanes(stream)
    tokens = [first + lanes.symbol(start) for _ in range(count)]
    assert set(lanes.state) == {2**24}

    places = [i for i, token in enumerate(tokens) if token]
    planes = [stream.read((len(places) + 7) // 8) for _ in range(shift)]
    assert not stream.read()
    for n, i in enumerate(places):
        low = sum((plane[n // 8] >> (7 - n % 8) & 1) << p for p, plane in enumerate(planes))
        tokens[i] = (1 if tokens[i] > 0 else -1) * (((abs(tokens[i]) - 1) << shift) + low + 1)
    return tokens

"""Tracks of sound in several codecs, and changes to their fields."""

import dataclasses
import struct
from fractions import Fraction
from functools import partial
from pathlib import Path
from random import Random
from unittest import mock

import av
import numpy as np

from experiments.fuzzing.mutations import changed_bytes, changed_list, changed_number
from jaxnerv.video import matroska, open_video
from jaxnerv.video.sound import packing
from jaxnerv.video.sound.track import Packet, Track

_CODECS = ("aac", "libopus", "flac", "ac3", "mp2", "alac", "pcm_s16le", "wmav2", "pcm_alaw")
_CODEC, _AUDIO, _FREQUENCIES = 0x86, 0xE1, (0xB5, 0x78B5)
_NAMES = ["A_VORBIS", "A_TRUEHD", "A_DTS", "A_EAC3", "A_MPEG/L3", "A_AAC/MPEG4/LC/SBR", "A_TTA1"]
_NAMES += ["A_OPUS", "A_FLAC", "A_MS/ACM", "A_PCM/FLOAT/IEEE", "A_WAVPACK4", "A_REAL/COOK", "V_VP9"]


def make_tracks(folder: Path) -> list[Track]:
    """A quarter of a second in each codec."""
    tracks: list[Track] = []
    wave = np.sin(np.arange(24000, dtype=np.float32) / 9).reshape(2, -1) / 2
    for codec in _CODECS:
        path = folder / f"{codec}.{'avi' if codec in _CODECS[-2:] else 'mkv'}"
        with av.open(str(path), "w") as movie:
            video = movie.add_stream("mpeg4", rate=25, width=16, height=16)
            audio = movie.add_stream(codec, rate=48000, layout="stereo", bit_rate=64000)
            assert isinstance(audio, av.AudioStream)
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
            sound = av.AudioFrame.from_ndarray(wave, "fltp", "stereo")
            sound.sample_rate, sound.time_base, sound.pts = 48000, Fraction(1, 48000), 0
            movie.mux([*video.encode(picture), *video.encode(None)])
            movie.mux([*audio.encode(sound), *audio.encode(None)])
        tracks += open_video(path).sound
    return tracks


def changed_track(random: Random, track: Track) -> bytes:
    """Packed without the writer's checks, so that the reader's are met."""
    packets, change = list(track.packets()), random.randrange(8)
    if change == 0:
        track = dataclasses.replace(track, rate=abs(changed_number(random, track.rate)))
    elif change == 1:
        track = dataclasses.replace(track, start=changed_number(random, track.start))
    elif change == 2:
        packets = changed_list(random, packets, partial(_changed_packet, random))
    elif change == 3:
        shift, scale = changed_number(random, 48000), random.choice([1, 1, 2, 10**4, 10**8])
        packets = [x._replace(time=x.time * scale + shift) for x in packets]
        packets = packets[: random.choice([0, 1, 99, 99])]
    elif change < 7:
        track = dataclasses.replace(track, entry=_changed_entry(random, track.entry))
    with mock.patch.multiple(packing, _check_track=mock.DEFAULT, _check_packet=mock.DEFAULT):
        pieces = packing.pack(dataclasses.replace(track, packets=lambda: (x for x in packets)))
        data = b"".join(pieces)
    return changed_bytes(random, data) if change == 7 else data


def _changed_packet(random: Random, packet: Packet) -> Packet:
    return random.choice(
        [
            packet._replace(data=changed_bytes(random, packet.data)),
            packet._replace(time=changed_number(random, packet.time)),
            packet._replace(duration=abs(changed_number(random, packet.duration))),
            packet._replace(padding=abs(changed_number(random, packet.padding))),
        ]
    )


def _changed_entry(random: Random, entry: bytes) -> bytes:
    fields = matroska.children(entry)
    key = random.choice([*fields, _AUDIO, _AUDIO])
    if key == _CODEC:
        fields[key] = random.choice(_NAMES).encode()
    elif key == _AUDIO:
        audio = matroska.children(fields[key])
        inner, number = random.choice([*audio, *_FREQUENCIES]), abs(changed_number(random, 8))
        rate = struct.pack(">d", random.choice([number, number, 0.5, -1, np.inf, np.nan]))
        audio[inner] = rate if inner in _FREQUENCIES else (number % 2**64).to_bytes(8)
        fields[key] = matroska.joined(audio)
    elif random.random() < 0.2:
        del fields[key]
    else:
        fields[key] = changed_bytes(random, fields[key])
    return matroska.joined(fields)

"""A track's description, which is a Matroska TrackEntry.

PyAV can neither read nor set all of a codec's parameters, but it copies them from one stream to
another. So they are taken from a muxer's header, and given back through a demuxer.
"""

import contextlib
import io
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

from jaxnerv.video import matroska

if TYPE_CHECKING:
    import av

_NUMBER, _TYPE, _CODEC, _PRIVATE, _DELAY, _PRE_ROLL = 0xD7, 0x83, 0x86, 0x63A2, 0x56AA, 0x56BB
_AUDIO, _FREQUENCY, _OUTPUT_FREQUENCY, _CHANNELS, _BIT_DEPTH = 0xE1, 0xB5, 0x78B5, 0x9F, 0x6264
# Name, Language, and the flags default, forced, hearing and visual impaired, original, commentary.
_LABELS = (0x536E, 0x22B59C, 0x88, 0x55AA, 0x55AB, 0x55AC, 0x55AE, 0x55AF)
# Nothing else reaches FFmpeg: ContentEncodings, for one, would have it inflate data.
_KEPT = (_CODEC, _PRIVATE, _PRE_ROLL, _AUDIO, *_LABELS)
_KEPT_OF_AUDIO = (_FREQUENCY, _OUTPUT_FREQUENCY, _CHANNELS, _BIT_DEPTH)
_OPUS_RATE, _PRE_SKIP = 48000, slice(10, 12)


def codec_of(entry: bytes) -> str:
    """Matroska's name for it, such as A_OPUS. A malformed entry raises ValueError."""
    return _fields(entry).get(_CODEC, b"").decode("ascii", "replace")


def settings_of(entry: bytes) -> bytes:
    """What the codec's own header says, in its own form."""
    return _fields(entry).get(_PRIVATE, b"")


def entry_of(stream: "av.AudioStream", first: bytes) -> bytes | None:
    """Describes a stream whose first packet is given, or is None if Matroska has no way to."""
    import av

    with contextlib.suppress(ValueError, av.FFmpegError):
        return matroska.joined(_fields(matroska.first_track(_header(stream, first, "matroska"))))
    with contextlib.suppress(ValueError, av.FFmpegError):
        # WMA, ADPCM and the like go by their WAVEFORMATEX, which PyAV puts in no Matroska file.
        wave = _header(stream, first, "wav")
        at = wave.index(b"fmt ") + 8
        settings = wave[at : at + int.from_bytes(wave[at - 4 : at], "little")]
        audio = {
            _FREQUENCY: struct.pack(">d", stream.codec_context.rate),
            _CHANNELS: settings[3:1:-1],
        }
        fields = {_CODEC: b"A_MS/ACM", _PRIVATE: settings, _AUDIO: matroska.joined(audio)}
        return matroska.joined(fields)
    return None


@contextlib.contextmanager
def described_stream(entry: bytes, *, delay: Fraction) -> Iterator["av.AudioStream"]:
    """A stream without packets, to copy or decode by, whose first `delay` seconds are not heard."""
    import av

    fields = _fields(entry) | {_NUMBER: b"\1", _TYPE: b"\2"}
    if fields.get(_CODEC) == b"A_OPUS" and len(fields.get(_PRIVATE, b"")) >= _PRE_SKIP.stop:
        # Opus states the delay again in its own header, and browsers insist that the two agree.
        head, skipped = bytearray(fields[_PRIVATE]), min(round(delay * _OPUS_RATE), 0xFFFF)
        head[_PRE_SKIP] = skipped.to_bytes(2, "little")
        fields[_PRIVATE], delay = bytes(head), Fraction(skipped, _OPUS_RATE)
    fields[_DELAY] = round(delay * 10**9).to_bytes(8)
    for label in _LABELS[:2]:  # PyAV refuses text that is not UTF-8
        if label in fields:
            fields[label] = fields[label].decode(errors="replace").encode()
    file = io.BytesIO(matroska.file_of_track(matroska.joined(fields)))
    with av.open(file, "r", format="matroska") as container:
        if not container.streams.audio or container.streams.audio[0].codec_context is None:
            raise ValueError("the codec is unknown")
        yield container.streams.audio[0]


def _fields(entry: bytes) -> dict[int, bytes]:
    try:
        fields = {key: x for key, x in matroska.children(entry).items() if key in _KEPT}
        audio = matroska.children(fields.get(_AUDIO, b""))
    except matroska.StructureError as error:
        raise ValueError("its sound's description is not valid") from error
    return fields | {_AUDIO: matroska.joined({x: audio[x] for x in _KEPT_OF_AUDIO if x in audio})}


def _header(stream: "av.AudioStream", first: bytes, muxer: str) -> bytes:
    """With one packet, as the settings of AAC in a transport stream are found only there."""
    import av

    file = io.BytesIO()
    with av.open(file, "w", muxer) as container:
        copy = container.add_stream_from_template(stream)
        copy.disposition = stream.disposition
        labels = stream.metadata.keys() & {"language", "title"}
        copy.metadata.update({key: stream.metadata[key][:1000] for key in sorted(labels)})
        packet = av.Packet(len(first))
        packet.update(first)
        packet.stream, packet.pts, packet.dts = copy, 0, 0
        container.mux(packet)
    return file.getvalue()

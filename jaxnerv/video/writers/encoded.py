"""MP4, Matroska, WebM and GIF, through FFmpeg's encoders."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video import matroska
from jaxnerv.video.colour import ColourConverter, tag_colours
from jaxnerv.video.notices import Notices
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import Timing
from jaxnerv.video.writers.audio import SoundWriter, lead_of
from jaxnerv.video.writers.schedule import schedule

_H264 = ("libx264", {"preset": "fast"})
_VP9 = ("libvpx-vp9", {"b": "0", "cpu-used": "4", "row-mt": "1"})
_MUXERS = {".mp4": "mp4", ".mkv": "matroska", ".webm": "webm"}
_MAX_CLOCK_RATE = 10**6
_SOUND_CLOCK_RATE = 48000
_MAX_ASPECT_TERM = 65535  # H.264 stores each in 16 bits.


@contextlib.contextmanager
def _format_limits() -> Iterator[None]:
    try:
        yield
    except (OverflowError, av.error.ArgumentError, av.error.InvalidDataError) as error:
        raise InputError(
            "The output's format cannot hold this video's frame rate, size or pixel aspect. "
            "Write a .npy or a folder."
        ) from error


@_format_limits()
def write_movie(
    path: Path,
    frames: Iterable[np.ndarray],
    *,
    suffix: str,
    size: tuple[int, int],
    timing: Timing | Fraction,
    pixel_aspect: Fraction,
    notices: Notices,
    sound: Sound = (),
    crf: int = 10,
) -> None:
    """Writes 8-bit 4:2:0, the only sampling that every player takes.

    At the default `crf`, the encoder's loss is small beside a network's.
    """
    # H.264 can hold an odd size only as 4:4:4, which hardware decoders and browsers refuse.
    is_odd = size[0] % 2 == 1 or size[1] % 2 == 1
    codec, codec_options = _VP9 if is_odd or suffix == ".webm" else _H264
    pixel_aspect = pixel_aspect.limit_denominator(
        max(1, int(_MAX_ASPECT_TERM / (pixel_aspect + 1)))
    )
    is_mp4 = suffix == ".mp4"
    time_base = _mp4_time_base(timing) if is_mp4 else Fraction(1, 1000)
    # An MP4's edit lists place the sound, in ticks of the movie's clock.
    finer = math.ceil(_SOUND_CLOCK_RATE * time_base) if sound else 1
    options = (
        {"movflags": "+faststart", "movie_timescale": str(finer * time_base.denominator)}
        if is_mp4
        else {"write_crc32": "0"}  # A checksum would not survive `set_display_aspect`.
    )
    needs_display_size = not is_mp4 and pixel_aspect != 1
    with av.open(f"file:{path}", "w", _MUXERS[suffix], container_options=options) as container:
        stream = _add_stream(container, codec, size=size, timing=timing, time_base=time_base)
        encoder = stream.codec_context
        encoder.options = {**codec_options, "crf": str(crf)}
        encoder.sample_aspect_ratio = pixel_aspect
        encoder.thread_type = "AUTO"
        tag_colours(encoder)
        if isinstance(timing, Timing) and not timing.is_constant:
            encoder.max_b_frames = 0  # MP4 keeps durations in decoding order.
        if needs_display_size:
            stream.metadata["title"] = matroska.PLACEHOLDER_TITLE
        lead = lead_of(sound, time_base)
        times = schedule(timing, time_base=time_base, notices=notices)
        times = ((start + lead, duration) for start, duration in times)
        writer = SoundWriter(container, sound, lead=lead * time_base, notices=notices)
        with contextlib.closing(writer):
            convert = ColourConverter().from_rgb
            _encode(container, stream, frames, times, convert=convert, before=writer.mux_until)
            writer.mux_until(math.inf)
    if needs_display_size:
        matroska.set_display_aspect(path, size=size, pixel_aspect=pixel_aspect)


@_format_limits()
def write_gif(
    path: Path,
    frames: Iterable[np.ndarray],
    *,
    size: tuple[int, int],
    timing: Timing | Fraction,
    notices: Notices,
) -> None:
    """Writes a looping GIF with a palette for each frame."""
    time_base = Fraction(1, 100)
    with av.open(f"file:{path}", "w", "gif") as container:
        stream = _add_stream(container, "gif", size=size, timing=timing, time_base=time_base)
        stream.codec_context.pix_fmt = "pal8"
        # Differences are taken between indices, which mean nothing across palettes.
        stream.codec_context.options = {"gifflags": "0", "global_palette": "0"}
        # Browsers show a delay of one tick as ten.
        times = schedule(timing, time_base=time_base, notices=notices, shortest=2)
        _encode(container, stream, frames, times, convert=_to_palette)


def _mp4_time_base(timing: Timing | Fraction) -> Fraction:
    tick = timing.time_base if isinstance(timing, Timing) else 1 / timing
    return Fraction(1, min(tick.denominator, _MAX_CLOCK_RATE))


def _add_stream(
    container: OutputContainer,
    codec: str,
    *,
    size: tuple[int, int],
    timing: Timing | Fraction,
    time_base: Fraction,
) -> av.VideoStream:
    rate = timing.rate if isinstance(timing, Timing) else timing
    stream = container.add_stream(codec, rate=rate.limit_denominator(100_000))
    assert isinstance(stream, av.VideoStream)
    stream.codec_context.width, stream.codec_context.height = size
    stream.time_base = stream.codec_context.time_base = time_base
    return stream


def _encode(
    container: OutputContainer,
    stream: av.VideoStream,
    frames: Iterable[np.ndarray],
    times: Iterator[tuple[int, int]],
    *,
    convert: Callable[[np.ndarray], av.VideoFrame],
    before: Callable[[Fraction], None] = lambda seconds: None,
) -> None:
    durations: dict[int | None, int] = {}  # Encoders reorder frames and forget their lengths.

    def mux(packets: list[av.Packet]) -> None:
        for packet in packets:
            packet.duration = durations.pop(packet.pts, 0)
            before((packet.dts or 0) * packet.time_base)
            container.mux(packet)

    for frame, (start, duration) in zip(frames, times, strict=False):
        picture = convert(frame)
        picture.pts, picture.duration = start, duration
        picture.time_base = stream.codec_context.time_base
        durations[start] = duration
        mux(stream.encode(picture))
    mux(stream.encode(None))


def _to_palette(frame: np.ndarray) -> av.VideoFrame:
    image = Image.fromarray(frame).quantize(256)
    colours = np.reshape(image.getpalette() or [], (-1, 3))
    argb = np.full((256, 4), 255, np.uint8)
    argb[: len(colours), 1:] = colours
    return av.VideoFrame.from_ndarray((np.array(image), argb), format="pal8")  # type: ignore[arg-type]

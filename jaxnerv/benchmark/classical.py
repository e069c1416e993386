"""x264, x265 and AV1 as baselines, at their best: tuned for PSNR, as bare streams."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxnerv.video import Video, open_video

PRESETS = ("ultrafast", "veryfast", "fast", "medium", "slow", "slower", "veryslow", "placebo")
# Encoder, stream format, its own options, and the units of SEI messages: x264 writes its
# settings into one, 2% of a small file.
CODECS = {
    "x264": ("libx264", "h264", {"tune": "psnr"}, "6"),
    "x265": ("libx265", "hevc", {"tune": "psnr", "x265-params": "log-level=error"}, "39|40"),
    "av1": ("libsvtav1", "obu", {"svtav1-params": "tune=1"}, "5"),
}
# On frames narrower than one of its blocks, x265 can crash the process.
_LEAST_SIZE = {"x264": (2, 2), "x265": (64, 16), "av1": (64, 64)}


def round_trip(
    video: Video, folder: Path, *, codec: str, preset: str, crf: int
) -> tuple[int, np.ndarray]:
    """The bytes of a real file in 8-bit 4:2:0, and the frames that it decodes to."""
    path = folder / f"stream.{CODECS[codec][1]}"
    write_stream(video, path, codec=codec, preset=preset, crf=crf)
    return path.stat().st_size, np.stack(list(read_stream(path, video.frames.shape[2:0:-1])))


def read_stream(path: Path, size: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Without the padding beyond that (width, height)."""
    return (x[: size[1], : size[0]] for x in open_video(path, fps=25))


def write_stream(video: Video, path: Path, *, codec: str, preset: str, crf: int) -> None:
    import av  # slow to load, so not with the package
    from av.bitstream import BitStreamFilterContext

    from jaxnerv.video.colour import ColourConverter, tag_colours

    encoder, muxer, options, messages = CODECS[codec]
    converter, (_, height, width, _) = ColourConverter(), video.frames.shape
    with path.open("wb") as file, av.open(file, "w", format=muxer) as container:
        stream = container.add_stream(encoder, rate=video.timing.rate.limit_denominator(1001))
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.width = max(width + width % 2, _LEAST_SIZE[codec][0])
        context.height = max(height + height % 2, _LEAST_SIZE[codec][1])
        context.options = {"preset": preset, "crf": str(crf), **options}
        context.thread_type = "FRAME"  # slices would cost bits
        tag_colours(context)
        packets = []
        for index, pixels in enumerate(video.frames):
            padding = [(0, context.height - height), (0, context.width - width), (0, 0)]
            frame = converter.from_rgb(np.pad(pixels, padding, mode="edge"))
            frame.pts = index
            packets += stream.encode(frame)
        packets += stream.encode(None)
        strip = BitStreamFilterContext(f"filter_units=remove_types={messages}", stream)
        for packet in packets:
            file.writelines(map(bytes, strip.filter(packet)))

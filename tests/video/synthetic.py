"""Videos with known content, made with PyAV and NumPy alone."""

from fractions import Fraction

import av
import numpy as np

LUMA_WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


def gradients(count=4, width=48, height=32):
    """Smooth frames that differ from each other and from their own turns and mirrors."""
    t, y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in (count, height, width)), indexing="ij")
    return np.rint(40 + 170 * np.stack([x, y, t], axis=-1)).astype(np.uint8)


def noise(count=4, width=48, height=32):
    return np.random.default_rng(0).integers(0, 256, (count, height, width, 3), np.uint8)


def error(a, b):
    assert np.shape(a) == np.shape(b)
    return np.abs(np.asarray(a, float) - b).mean()


def to_yuv(rgb, matrix="bt601", *, full_range=False, bits=8):
    """The standards' own formulas; planes come before rows."""
    red_weight, blue_weight = LUMA_WEIGHTS[matrix]
    red, green, blue = np.moveaxis(rgb / 255, -1, 0)
    luma = red_weight * red + (1 - red_weight - blue_weight) * green + blue_weight * blue
    chroma = [(blue - luma) / (2 - 2 * blue_weight), (red - luma) / (2 - 2 * red_weight)]
    black, luma_span, chroma_span = (0, 255, 255) if full_range else (16, 219, 224)
    planes = np.stack([black + luma_span * luma] + [128 + chroma_span * c for c in chroma], -3)
    return np.rint(planes * 2 ** (bits - 8)).astype(np.uint8 if bits == 8 else "<u2")


def add_video(container, frames, *, codec="libx264", pix_fmt="yuv420p", rate=25, **settings):
    stream = container.add_stream(codec, rate=rate)
    stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
    stream.codec_context.pix_fmt = pix_fmt
    for name, value in settings.items():
        setattr(stream.codec_context, name, value)
    return stream


def mux_video(container, stream, frames, ticks=None):
    for index, frame in enumerate(frames):
        picture = av.VideoFrame.from_ndarray(frame, "rgba" if frame.shape[-1] == 4 else "rgb24")
        picture.pts = index if ticks is None else ticks[index]
        container.mux(stream.encode(picture))
    container.mux(stream.encode(None))


def mux_silence(container, stream):
    frame = av.AudioFrame.from_ndarray(np.zeros((2, 4096), np.float32), "fltp", "stereo")
    frame.sample_rate, frame.pts = stream.rate, 0
    container.mux(stream.encode(frame) + stream.encode(None))


def encode(path, frames, *, ticks=None, matrix=None, muxer_options=None, **settings):
    """Writes one video stream; `ticks` count periods of the rate."""
    with av.open(str(path), "w", container_options=muxer_options or {}) as container:
        stream = add_video(container, frames, **settings)
        if matrix is not None:
            stream.set_display_matrix(matrix)
        mux_video(container, stream, frames, ticks)
    return path


def encode_planes(path, planes, *, pix_fmt, **tags):
    """Stores 4:4:4 planes losslessly, with no colour conversion on the way."""
    with av.open(str(path), "w") as container:
        stream = add_video(container, planes[:, 0], codec="ffv1", pix_fmt=pix_fmt, **tags)
        for yuv in planes:
            picture = av.VideoFrame(stream.width, stream.height, pix_fmt)
            for plane, values in zip(picture.planes, yuv, strict=True):
                rows = np.frombuffer(plane, yuv.dtype).reshape(plane.height, -1)
                rows[:, : plane.width] = values
            container.mux(stream.encode(picture))
        container.mux(stream.encode(None))
    return path


def seconds(timing):
    return [Fraction(int(tick)) * timing.time_base for tick in timing.ticks]

"""Movies in which a click sounds as a frame flashes, made and measured with PyAV alone."""

from fractions import Fraction

import av
import numpy as np

FPS, FRAMES, FLASH = 25, 30, 17
_VIDEO_CODECS = {".webm": "libvpx", ".avi": "mpeg4", ".mpg": "mpeg2video"}


def write_clicks(path, *codecs, rate=48000, span=(0, FRAMES / FPS), offset=0, layout="stereo"):
    """The sound covers `span`, in seconds from the first frame, which is at `offset`."""
    video_codec = _VIDEO_CODECS.get(path.suffix, "libx264")
    options = {"movie_timescale": "48000"} if path.suffix in (".mp4", ".mov") else {}
    with av.open(str(path), "w", container_options=options) as container:
        video = container.add_stream(video_codec, rate=FPS, width=16, height=16)
        streams = [container.add_stream(x, rate=rate, layout=layout) for x in codecs]
        for stream, language in zip(streams, ("fra", "deu", "ita"), strict=False):
            stream.metadata["language"] = language
            stream.codec_context.options = {"strict": "experimental"}
        packets = []
        for index in range(FRAMES):
            pixels = np.full((16, 16, 3), 255 * (index == FLASH), np.uint8)
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = offset * FPS + index
            packets += video.encode(frame)
        packets += video.encode(None)
        seconds = np.arange(round(span[0] * rate), round(span[1] * rate)) / rate
        click = 0.8 * np.exp(-(((seconds - FLASH / FPS) / 3e-4) ** 2))
        wave = (click + 0.05 * np.sin(2000 * seconds + 900 * seconds**2)).astype(np.float32)
        for stream in streams:
            for at in range(0, len(wave), 2000):
                planes = np.tile(wave[at : at + 2000], (stream.channels, 1))
                frame = av.AudioFrame.from_ndarray(planes, "fltp", layout)
                frame.sample_rate, frame.time_base = rate, Fraction(1, rate)
                frame.pts = round((offset + span[0]) * rate) + at
                packets += stream.encode(frame)
            packets += stream.encode(None)
        container.mux(sorted(packets, key=lambda x: x.dts * x.time_base))
    return path


def packets_of(path, track=0):
    with av.open(str(path)) as container:
        return [bytes(x) for x in container.demux(audio=track) if x.size]


def heard(path, track=0):
    """The first channel's samples, and the time of each, from that of the first frame."""
    with av.open(str(path)) as container:
        origin = next(container.decode(video=0)).time
    with av.open(str(path)) as container:
        frames = [x for x in container.decode(audio=track) if x.pts is not None]
    times = [x.time - origin + np.arange(x.samples) / x.rate for x in frames]
    floats = av.AudioResampler("fltp")
    samples = [y.to_ndarray()[0] for x in frames for y in floats.resample(x)]
    return np.concatenate(samples), np.concatenate(times)


def lag(path, track=0):
    """Seconds from the flash to the click."""
    with av.open(str(path)) as container:
        frames = [(x.to_ndarray(format="gray").mean(), x.time) for x in container.decode(video=0)]
    samples, times = heard(path, track)
    return times[samples.argmax()] - (max(frames)[1] - frames[0][1])

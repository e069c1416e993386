"""A whole method, which stores every second pixel as it is."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxnerv.format.header import Header, Segment
from jaxnerv.methods.contract import Decoder, Method, Plan
from jaxnerv.methods.planning import longest_segment, segment_lengths


@dataclasses.dataclass(frozen=True, kw_only=True)
class ToyPlan(Plan):
    def encode_segment(self, frames, run):
        return frames[:, ::2, ::2].tobytes()


@dataclasses.dataclass
class ToyDecoder(Decoder):
    header: Header

    def load(self, data, frames):
        small = np.frombuffer(data, np.uint8).reshape(self.header.shapes(frames)[0])
        width, height = self.header.size
        return lambda index, view: small[index].repeat(2, 0).repeat(2, 1)[:height, :width]


class ToyMethod(Method):
    unused: ClassVar = {"epochs": "toy does not train. Leave out --epochs."}

    def plan(self, request):
        source, lengths = request.source, segment_lengths(request, longest_segment(request))
        header = Header(
            model={"model": "toy", "size": request.size},
            weights={},
            codes={"pixels": (-(-source.height // 2), -(-source.width // 2), 3)},
            timing=source.timing(),
            pixel_aspect=source.pixel_aspect,
            segments=tuple(Segment(frames, 0, 0) for frames in lengths),
        )
        return ToyPlan(header=header)

    def decoder(self, header, weights):
        return ToyDecoder(header)

"""Reads any one clip from the record files that TFDS writes, and holds nothing else in memory."""

import dataclasses
import functools
import io
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from jaxnerv.errors import InputError

FORMATS = ("tfrecord", "array_record")
_HEADER = struct.Struct("<Q4x")  # a TFRecord's length, and that length's checksum
_FOOTER_BYTES = 4


@dataclasses.dataclass(frozen=True)
class RecordFile:
    """One file of a split, opened afresh for each record, as a set may have thousands."""

    path: Path
    format: str

    def read(self, index: int) -> bytes:
        """A record's bytes."""
        if self.format == "tfrecord":
            start, length = self._spans[index]
            with self.path.open("rb") as file:
                file.seek(start)
                return file.read(length)

        from array_record.python.array_record_module import ArrayRecordReader

        reader = ArrayRecordReader(str(self.path), "readahead_buffer_size:0,max_parallelism:0")
        try:
            return reader.read([index])[0]
        finally:
            reader.close()

    @functools.cached_property
    def _spans(self) -> list[tuple[int, int]]:
        """Where each whole record lies. TFDS only streams TFRecords, and resuming needs seeks."""
        spans, size = [], self.path.stat().st_size
        with self.path.open("rb", buffering=0) as file:
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                start, (length,) = file.tell(), _HEADER.unpack(header)
                if start + length + _FOOTER_BYTES > size:
                    break
                spans.append((start, length))
                file.seek(start + length + _FOOTER_BYTES)
        return spans


@dataclasses.dataclass(frozen=True)
class RecordClip:
    """A video that is stored as a list of images, under `feature` in one record of `file`."""

    name: str
    file: RecordFile
    index: int
    feature: str

    def frames(self, count: int) -> Iterator[np.ndarray]:
        """The first frames, at least one, as uint8 RGB. Later frames and masks are not decoded."""
        from google.protobuf.message import DecodeError
        from tensorflow_datasets.proto import tf_example_pb2

        try:
            example = tf_example_pb2.Example.FromString(self.file.read(self.index))
            images = example.features.feature[self.feature].bytes_list.value[:count]
            for encoded in images:
                with Image.open(io.BytesIO(encoded)) as image:
                    yield np.asarray(image.convert("RGB"))
        # Pillow reports some broken PNGs as a SyntaxError.
        except (OSError, RuntimeError, IndexError, ValueError, SyntaxError, DecodeError) as error:
            raise InputError(
                f"Cannot read {self.name} from {self.file.path}. "
                "If it is damaged or cut short, delete its folder and prepare the set again."
            ) from error
        if not images:
            raise InputError(f"{self.name} has no frames. Prepare the set without it.")

"""Reads any one clip from the record files that TFDS writes, and holds nothing else in memory."""

import contextlib
import dataclasses
import functools
import io
import struct
from collections.abc import Iterator, Sequence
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

    def listed_count(self) -> int:
        return len(self._images())

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Those frames, as uint8 RGB. The others, and masks, are not decoded."""
        images = self._images()
        with self._explained_failures():
            for index in indices:
                with Image.open(io.BytesIO(images[index])) as image:
                    yield np.asarray(image.convert("RGB"))

    def _images(self) -> Sequence[bytes]:
        from tensorflow_datasets.proto import tf_example_pb2

        with self._explained_failures():
            example = tf_example_pb2.Example.FromString(self.file.read(self.index))
        if not (images := example.features.feature[self.feature].bytes_list.value):
            raise InputError(f"{self.name} has no frames. Prepare the set without it.")
        return images

    @contextlib.contextmanager
    def _explained_failures(self) -> Iterator[None]:
        from google.protobuf.message import DecodeError

        try:
            yield
        # Pillow reports some broken PNGs as a SyntaxError.
        except (OSError, RuntimeError, IndexError, ValueError, SyntaxError, DecodeError) as error:
            raise InputError(
                f"Cannot read {self.name} from {self.file.path}. "
                "If it is damaged or cut short, delete its folder and prepare the set again."
            ) from error

"""Lists the clips of a prepared tensorflow-datasets (TFDS) set. Nothing is ever downloaded."""

import contextlib
import importlib
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxnerv.data.records import FORMATS, RecordClip, RecordFile
from jaxnerv.errors import InputError

_log = logging.getLogger(__name__)

_PREFIX = "tfds:"
# Narrower than TFDS's own rule, whose namespaces (huggingface:...) stand for remote sets.
_NAME = re.compile(r"(?P<name>[a-z]\w*)(/[\w+.-]+)?(:(\d+|\*)(\.(\d+|\*)){2})?", re.ASCII)
_MAIN_FEATURE = re.compile("video|frames|main")


def is_tfds(data: Path) -> bool:
    """Whether `data` names a TFDS set. A file or folder of that very name comes first."""
    return data.as_posix().startswith(_PREFIX) and not data.exists()


def tfds_splits(data: Path) -> dict[str, list[RecordClip]]:
    """The clips of `tfds:NAME[/CONFIG][:VERSION]` by split, from its metadata alone."""
    spec = data.as_posix().removeprefix(_PREFIX)
    info = _prepared_info(spec)
    feature = _video_feature(info.features, spec)
    file_format = info.file_format.value if info.file_format else "tfrecord"
    if file_format not in FORMATS:
        raise InputError(
            f"tfds:{spec} is stored as {file_format}. Prepare it as {' or '.join(FORMATS)}."
        )
    if file_format == "array_record":
        _require("array_record", f"tfds:{spec} needs ArrayRecord. Run: pip install array-record")
    splits = {
        name: list(_clips(split, f"{info.full_name}/{name}", file_format, feature))
        for name, split in sorted(info.splits.items())
        if split.num_examples
    }
    if not splits:
        raise InputError(f"tfds:{spec} has no examples. Choose another set.")
    sizes = ", ".join(f"{len(clips)} in {name}" for name, clips in splits.items())
    _log.info("Reading %r of %s: %s.", feature, info.full_name, sizes)
    if info.name == "ucf101":
        _log.warning(
            "TFDS stores UCF101's frames as coarse JPEGs, about 29 to 34 dB from the originals. "
            "For figures that compare with a paper's, give the folder of its .avi files."
        )
    return splits


def _clips(split: Any, name: str, file_format: str, feature: str) -> Iterator[RecordClip]:
    first = 0
    for path, length in zip(map(Path, split.filepaths), split.shard_lengths, strict=True):
        if not path.is_file():
            raise InputError(f"{path} is missing. Delete its folder and prepare the set again.")
        file = RecordFile(path, file_format)
        yield from (RecordClip(f"{name}/{first + at}", file, at, feature) for at in range(length))
        first += length


def _require(module: str, remedy: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InputError(remedy) from error


def _prepared_info(spec: str) -> Any:
    """TFDS's DatasetInfo, from the files on disk."""
    if not (parts := _NAME.fullmatch(spec)):
        raise InputError(
            f"tfds:{spec} is no dataset's name. Write tfds:NAME[/CONFIG][:VERSION], as in "
            "tfds:davis or tfds:davis/480p:2.1.0."
        )
    for module in ("importlib_resources", "tensorflow_datasets"):
        _require(
            module, f"tfds:{spec} needs TFDS: pip install tensorflow-datasets importlib-resources"
        )
    from tensorflow_datasets.core import constants, read_only_builder, registered
    from tensorflow_datasets.core.utils import gcs_utils

    gcs_utils._is_gcs_disabled = True  # TFDS has no public switch for its cloud look-ups
    folder = constants.get_default_data_dir()
    if "://" in folder:
        raise InputError(f"TFDS_DATA_DIR is {folder}, and only local folders are read. Copy it.")
    folder = str(Path(folder).expanduser())
    try:
        # TFDS prints a banner when TensorFlow is missing, and standard output is for results.
        with contextlib.redirect_stdout(io.StringIO()):
            importlib.import_module("tensorflow_datasets.video")  # registers davis, ucf101, ...
            return read_only_builder.builder_from_files(spec, data_dir=folder).info
    except registered.DatasetNotFoundError as error:
        raise InputError(_why_absent(spec, parts["name"], folder)) from error
    except Exception as error:  # TFDS wraps its failures in many types
        if any(_is_missing_tensorflow(cause) for cause in _causes(error)):
            raise InputError(
                f"TFDS needs TensorFlow to open tfds:{spec}. Run: pip install tensorflow-cpu"
            ) from error
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"TFDS cannot open tfds:{spec} ({type(error).__name__}: {cause}).\n"
            f"If it is damaged, delete it from {folder} and prepare it again."
        ) from error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_missing_tensorflow(error: BaseException) -> bool:
    return isinstance(error, ModuleNotFoundError) and error.name == "tensorflow"


def _why_absent(spec: str, name: str, folder: str) -> str:
    from tensorflow_datasets.core import registered

    # Not tfds.builder_cls, which on a miss goes on to list the community's sets in the cloud.
    try:
        configs = list(registered.imported_builder_cls(name).builder_configs)
    except registered.DatasetNotFoundError:
        configs = None
    except ImportError:  # known, though its builder needs other packages
        configs = []
    root = Path(folder, name)
    found = [x.parent.relative_to(folder) for x in sorted(root.glob("**/dataset_info.json"))]
    prepared = [f"tfds:{x.parent.as_posix()}:{x.name}" for x in found if x.name[0].isdigit()]
    if configs is None and not prepared:
        return (
            f"TFDS knows no dataset {name!r}, and {folder} holds none of that name. "
            "Check the name and TFDS_DATA_DIR."
        )
    config = spec.partition(":")[0].partition("/")[2]
    if configs and config and config not in configs:
        return f"tfds:{name} has no config {config!r}. Choose from {', '.join(configs)}."
    script = f"import tensorflow_datasets.video, tensorflow_datasets as t; t.load({spec!r})"
    instead = f", but {prepared[-1]} is" if prepared else ""
    return (
        f"tfds:{spec} is not prepared in {folder}{instead}. Set TFDS_DATA_DIR, or install "
        f'tensorflow-cpu and run:\npython -c "{script}"'
    )


def _video_feature(features: Any, spec: str) -> str:
    """The key of the frames: colour before grey, then by name, as TFDS keeps no order."""
    ranked = sorted(
        (image.shape[-1] != 3, not _MAIN_FEATURE.search(key), key)
        for key, image in _image_sequences(features)
        if image.np_dtype == np.uint8
    )
    if not ranked:
        raise InputError(
            f"tfds:{spec} holds no video: none of its features is a sequence of 8-bit images. "
            "Choose a set such as tfds:davis."
        )
    return ranked[0][-1]


def _image_sequences(
    feature: Any, path: tuple[str, ...] = (), depth: int = 0
) -> Iterator[tuple[str, Any]]:
    from tensorflow_datasets.core import features

    if isinstance(feature, features.Sequence):  # which Video is too
        yield from _image_sequences(feature.feature, path, depth + 1)
    elif isinstance(feature, features.FeaturesDict):
        for name, inner in feature.items():
            yield from _image_sequences(inner, (*path, name), depth)
    elif isinstance(feature, features.Image) and depth == 1:
        yield "/".join(path), feature

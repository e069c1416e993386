"""Against real TFDS, on small sets that it prepares here."""

import importlib.util
import io
import json
import shutil
import socket
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.data.datasets import SAMPLES, fingerprint
from jaxnerv.data.splits import choose_clips
from jaxnerv.errors import InputError

tfds = pytest.importorskip("tensorflow_datasets")

SHAPE = ClipShape(size=(16, 12), frames=3)
HAS_TENSORFLOW = importlib.util.find_spec("tensorflow") is not None
SPLITS = {"train": range(6), "validation": range(6, 8), "test": range(8, 9)}


def video(number):
    """Noise, whose first value tells which video it is."""
    frames = np.random.default_rng(number).integers(256, size=(5, 12, 16, 3), dtype=np.uint8)
    frames[0, 0, 0, 0] = number
    return frames


def encoded(frames, kind="png"):
    files = [io.BytesIO() for _ in frames]
    for frame, file in zip(frames, files, strict=True):
        Image.fromarray(frame).save(file, kind)
    return [file.getvalue() for file in files]


def prepare(folder, name, features, example, splits, *, file_format="array_record", config=None):
    class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):
        VERSION = tfds.core.Version("2.1.0")
        BUILDER_CONFIGS = [tfds.core.BuilderConfig(name=config)] if config else []

        def _info(self):
            return tfds.core.DatasetInfo(builder=self, features=features)

        def _split_generators(self, _):
            return {split: self._generate_examples(numbers) for split, numbers in splits.items()}

        def _generate_examples(self, numbers):
            return ((number, example(number)) for number in numbers)

    Builder.name, Builder.pkg_dir_path = name, tfds.core.Path(folder)
    shards = min(2, *map(len, splits.values()))
    options = tfds.download.DownloadConfig(try_download_gcs=False, num_shards=shards)
    Builder(data_dir=folder, file_format=file_format).download_and_prepare(download_config=options)


def prepare_davis(folder, name="davis", splits=SPLITS, **options):
    images = {
        "frames": tfds.features.Image(shape=(None, None, 3)),
        "segmentations": tfds.features.Image(shape=(None, None, 1), use_colormap=True),
    }
    metadata = {"num_frames": np.int64, "video_name": np.str_}
    features = {"video": tfds.features.Sequence(images), "metadata": metadata}

    def example(number):
        masks = encoded(np.zeros((5, 12, 16), np.uint8))
        return {
            "video": {"frames": encoded(video(number)), "segmentations": masks},
            "metadata": {"num_frames": 5, "video_name": str(number)},
        }

    prepare(folder, name, tfds.features.FeaturesDict(features), example, splits, **options)


def write_tfrecords(path, examples):
    """Stands in for TensorFlow's writer, without the checksums."""
    records = (struct.pack("<Q4x", len(data)) + data + bytes(4) for _, data in examples)
    Path(path).write_bytes(b"".join(records))


@pytest.fixture(scope="module", autouse=True)
def offline():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
        for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
            patch.setattr(owner, name, lambda *_, **__: pytest.fail("used the network"))
        yield


@pytest.fixture(scope="module")
def prepared(tmp_path_factory, offline):
    folder = tmp_path_factory.mktemp("tfds")
    splits = {"train": SPLITS["train"], "validation": SPLITS["validation"]}
    prepare_davis(folder, splits=splits, config="480p")
    with pytest.MonkeyPatch.context() as patch:
        if not HAS_TENSORFLOW:
            adapter = tfds.core.file_adapters.TfRecordFileAdapter
            patch.setattr(adapter, "write_examples", write_tfrecords)
        prepare_davis(folder, "streamed", splits, file_format="tfrecord")
    return folder


@pytest.fixture(autouse=True)
def folder(prepared, tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    return shutil.copytree(prepared, tmp_path / "tfds")


def numbers(clips):
    return sorted(int(frames[0, 0, 0, 0]) for _, frames in ClipSet(clips, SHAPE).openings())


def draw(clips, seed, augment="strong"):
    return clips.sample(np.random.default_rng(seed), augment=augment)


def refusal(data, unseen=None):
    with pytest.raises(InputError) as caught:
        choose_clips(Path(data), unseen and Path(unseen))
    assert len(str(caught.value).splitlines()) <= 2
    return str(caught.value)


@pytest.mark.parametrize("name", ["davis", "streamed"])
def test_a_set_gives_its_own_splits_and_exact_frames(name):
    training, unseen = choose_clips(Path(f"tfds:{name}"), None)
    assert (numbers(training), numbers(unseen)) == ([0, 1, 2, 3, 4, 5], [6, 7])
    for clip, frames in ClipSet(unseen, SHAPE).openings():
        assert clip.name.startswith(name)
        np.testing.assert_array_equal(frames, video(frames[0, 0, 0, 0])[:3])


def test_clips_come_in_the_order_that_tfds_gives(folder):
    source = tfds.builder_from_directory(folder / "davis/480p/2.1.0").as_data_source(split="train")
    training, _ = choose_clips(Path("tfds:davis"), None)
    for index, clip in enumerate(training):
        np.testing.assert_array_equal(
            list(clip.frames_at(range(clip.listed_count()))), source[index]["video"]["frames"]
        )


def test_a_draw_depends_on_its_seed_alone():
    def fresh(name, **options):
        return ClipSet(choose_clips(Path(name), None)[0], SHAPE, **options)

    warm, cold = fresh("tfds:davis"), fresh("tfds:davis", cache_bytes=0)
    drawn = [draw(warm, seed) for seed in range(12)]
    for seed in reversed(range(12)):
        np.testing.assert_array_equal(draw(cold, seed), drawn[seed])


def test_the_fingerprint_follows_the_set_and_not_its_spelling_or_place(folder, monkeypatch):
    def of(name):
        return fingerprint(choose_clips(Path(name), None)[0])

    expected = of("tfds:davis")
    monkeypatch.setenv("TFDS_DATA_DIR", str(folder.rename(folder.with_name("moved"))))
    for name in ("tfds:davis/480p", "tfds:davis:2.1.0", "tfds:davis/480p:2.*.*"):
        assert of(name) == expected
    assert of("tfds:streamed") != expected


def test_sets_and_folders_mix():
    training, unseen = choose_clips(Path("tfds:davis"), SAMPLES / "unseen")
    assert (len(training), [clip.name for clip in unseen]) == (6, ["big_buck_bunny.mp4"])
    training, unseen = choose_clips(None, Path("tfds:davis"))
    assert (training[0].suffix, numbers(unseen)) == (".mp4", [6, 7])
    training, unseen = choose_clips(Path("tfds:davis"), Path("tfds:davis/480p"))
    assert (len(training), numbers(unseen)) == (6, [6, 7])


def test_validation_comes_before_test(folder):
    prepare_davis(folder, "three")
    assert numbers(choose_clips(Path("tfds:three"), None)[1]) == [6, 7]


@pytest.mark.parametrize("split", ["train", "test"])
def test_a_lone_split_keeps_a_tenth_unseen(folder, split):
    prepare_davis(folder, "lone", {split: range(20)})
    training, unseen = choose_clips(Path("tfds:lone"), None)
    assert (len(unseen), numbers([*training, *unseen])) == (2, list(range(20)))
    assert "none is left" in refusal("tfds:lone", "tfds:lone")


def test_a_folder_of_the_same_name_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLES, "tfds:davis")
    assert choose_clips(Path("tfds:davis"), None)[1][0].name == "big_buck_bunny.mp4"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tfds:ucf101", "t.load('ucf101')"),
        ("tfds:davis/full_resolution", "but tfds:davis/480p:2.1.0 is"),
        ("tfds:davis:9.0.0", "not prepared"),
        ("tfds:davis/720p", "Choose from 480p, full_resolution"),
        ("tfds:daviss", "knows no dataset"),
        ("tfds:", "tfds:NAME"),
        ("tfds:space:name", "tfds:NAME"),
    ],
)
def test_an_absent_set_is_refused_and_nothing_is_fetched(folder, name, cause):
    before = sorted(folder.rglob("*"))
    assert cause in refusal(name)
    assert sorted(folder.rglob("*")) == before


def test_a_remote_data_folder_is_refused(monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", "scheme://folder")
    assert "only local" in refusal("tfds:davis")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    assert "pip install tensorflow-datasets" in refusal("tfds:davis")


def test_a_set_of_stills_is_refused(folder):
    features = tfds.features.FeaturesDict({"image": tfds.features.Image()})
    prepare(folder, "stills", features, lambda x: {"image": encoded(video(x))[0]}, SPLITS)
    assert "holds no video" in refusal("tfds:stills")


@pytest.mark.parametrize("name", ["davis", "streamed"])
def test_a_damaged_file_is_skipped_and_a_missing_one_refused(folder, name):
    path = min((folder / name).rglob("*-train.*"))
    path.write_bytes(path.read_bytes()[:100])
    clips = ClipSet(choose_clips(Path(f"tfds:{name}"), None)[0], SHAPE)
    assert (len(list(clips.openings())), len(clips.unreadable)) == (3, 3)
    path.unlink()
    assert "is missing" in refusal(f"tfds:{name}")


def test_damaged_metadata_is_refused(folder):
    (folder / "davis/480p/2.1.0/dataset_info.json").write_text("{")
    assert "cannot open" in refusal("tfds:davis")


@pytest.mark.skipif(HAS_TENSORFLOW, reason="needs TensorFlow to be absent")
def test_the_video_feature_asks_for_tensorflow(folder, capsys):
    # Only TensorFlow can prepare such a set, so its description is put in another's place.
    kind = "tensorflow_datasets.core.features.video_feature.Video"
    shape = {"dimensions": ["-1", "12", "16", "3"]}
    feature = {"pythonClassName": kind, "video": {"shape": shape, "dtype": "uint8"}}
    path = folder / "streamed/2.1.0/features.json"
    features = json.loads(path.read_text())
    features["featuresDict"]["features"] = {"video": feature}
    path.write_text(json.dumps(features))
    assert "pip install tensorflow-cpu" in refusal("tfds:streamed")
    assert capsys.readouterr().out == ""


@pytest.mark.skipif(not HAS_TENSORFLOW, reason="needs TensorFlow")
@pytest.mark.parametrize("file_format", ["tfrecord", "array_record"])
def test_a_set_like_ucf101_is_read_with_tensorflow(folder, file_format):
    features = {
        "video": tfds.features.Video((None, 12, 16, 3), encoding_format="jpeg"),
        "label": tfds.features.ClassLabel(num_classes=101),
    }
    prepare(
        folder,
        "ucf101",
        tfds.features.FeaturesDict(features),
        lambda number: {"video": encoded(video(number), "jpeg"), "label": number},
        {"train": range(6), "test": range(6, 8)},
        file_format=file_format,
        config="ucf101_1_256",
    )
    training, unseen = choose_clips(Path("tfds:ucf101"), None)
    assert (len(training), len(unseen)) == (6, 2)
    assert draw(ClipSet(training, SHAPE), 0).shape == (3, 12, 16, 3)

    builder = tfds.builder_from_directory(folder / "ucf101/ucf101_1_256/2.1.0")
    if file_format == "tfrecord":  # TensorFlow's JPEG decoder rounds otherwise than Pillow's
        stored = builder.as_dataset(split="test", decoders={"video": tfds.decode.SkipDecoding()})
        videos = [
            [Image.open(io.BytesIO(x)) for x in row["video"]] for row in tfds.as_numpy(stored)
        ]
    else:
        videos = [row["video"] for row in builder.as_data_source(split="test")]
    for (_, frames), expected in zip(ClipSet(unseen, SHAPE).openings(), videos, strict=True):
        np.testing.assert_array_equal(frames, np.stack(expected[:3]))


def test_ucf101_comes_with_a_notice_of_its_coarse_frames(folder, caplog):
    choose_clips(Path("tfds:davis"), None)
    assert "coarse JPEGs" not in caplog.text
    prepare_davis(folder, "ucf101")
    choose_clips(Path("tfds:ucf101:2.1.0"), None)
    assert "coarse JPEGs" in caplog.text


def test_a_record_is_cropped_as_a_video_is():
    _, unseen = choose_clips(Path("tfds:davis"), None)
    clips = ClipSet(unseen, ClipShape(size=(8, 6), frames=3, crop=(8, 6)))
    found = sorted(frames.tobytes() for _, frames in clips.openings())
    assert found == sorted(video(x)[:3, 3:9, 4:12].tobytes() for x in (6, 7))

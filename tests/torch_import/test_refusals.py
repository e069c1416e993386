"""Whatever cannot be imported faithfully gets a short InputError, and leaves nothing behind."""

import contextlib
import pickle
import shutil
import sys
import zipfile

import numpy as np
import pytest

import jaxnerv
from jaxnerv.torch_import.checkpoint import read_checkpoint
from tests.torch_import.forgery import (
    CHECKPOINTS,
    NERV,
    plain,
    tensor,
    write_state,
    write_zip,
)

VIDEO = np.zeros((5, 15, 20, 3), np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pth"


@pytest.fixture
def refused(tmp_path):
    def check(checkpoint, message, **settings):
        before = set(tmp_path.iterdir())
        with pytest.raises(jaxnerv.InputError, match=message) as caught:
            jaxnerv.import_torch(checkpoint, tmp_path / "out.nerv", **settings)
        assert str(caught.value).count("\n") < 2
        assert len(str(caught.value)) < 250 + len(str(checkpoint))
        assert set(tmp_path.iterdir()) == before

    return check


@pytest.mark.parametrize("protocol", [2, 4])
def test_nothing_is_called(refused, path, tmp_path, protocol):
    class Copier:
        def __reduce__(self):
            return shutil.copy, (str(path), str(tmp_path / "copy"))

    pickled = pickle.dumps({"state_dict": {}, "args": Copier()}, protocol)
    refused(write_zip(path, pickled[2:-1]), "'shutil.copy'.*Nothing in it was run")
    legacy = (CHECKPOINTS / "nerv_legacy.pth").read_bytes()
    path.write_bytes(legacy[:15] + pickled)
    refused(path, "'shutil.copy'")


def test_nothing_is_imported(refused, path, tmp_path, monkeypatch):
    (tmp_path / "planted.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    refused(write_zip(path, b"cplanted\nanything\n"), "'planted.anything'")
    assert "planted" not in sys.modules


def test_foreign_files(refused, path, tmp_path):
    refused(path, "does not exist")
    refused(tmp_path, "is not a file")
    refused(CHECKPOINTS / "frames.npz", "not a PyTorch checkpoint")
    for data, message in [(b"", "empty"), (b"text", "not a Py"), (pickle.dumps({}), "not a Py")]:
        path.write_bytes(data)
        refused(path, message)
    refused(write_zip(path, b"N", {"constants.pkl": b""}), "TorchScript.*quant_vid.pth")
    refused(write_zip(path, plain([1, 2])), "no state dict")
    refused(write_zip(path, plain({"epoch": 3})), "no state dict")
    refused(write_state(path, {"fc.weight": np.ones((2, 2))}), "neither NeRV's nor HNeRV's")


@pytest.mark.parametrize(
    ("opcodes", "message"),
    [
        (tensor("0", 4, (5,), (1,)), "damaged"),
        (tensor("0", 4, (2,), (1,), offset=3), "damaged"),
        (tensor("0", 4, (2,), (-1,)), "damaged"),
        (tensor("0", 4, (1000, 1000), (0, 0)), "larger than its data"),
        (tensor("0", 4, (2**40, 2**40), (0, 0)), "beyond the limit"),
        (tensor("0", 2**40, (2,), (1,)), "beyond the limit"),
        (tensor("0", 8, (8,), (1,)), "wrong length"),
        (tensor("0", 2, (2,), (1,)), "too long"),
        (tensor("1", 4, (4,), (1,)), "missing"),
        (b"Nr\xff\xff\xff\x7f", "no state dict"),  # the last place of a huge memo
        (b"})" + b"\x85" * 20_000 + b"Ns", "damaged"),  # a deeply nested key
        (b"X\xff\xff\xff\x7f", "damaged"),
        (b"N" * 2**23, "too long"),
    ],
    ids=range(13),
)
def test_absurd_claims(refused, path, opcodes, message):
    refused(write_zip(path, b"}" + plain("x") + opcodes + b"s", {"data/0": bytes(16)}), message)


@pytest.mark.parametrize("name", ["hnerv_quant_vid", "nerv_legacy"])
def test_truncation(refused, path, name):
    data = (CHECKPOINTS / f"{name}.pth").read_bytes()
    for length in np.linspace(20, len(data) - 1, 25, dtype=int):
        path.write_bytes(data[:length])
        refused(path, "damaged")


def test_a_changed_weight_fails_its_checksum(refused, path):
    original = CHECKPOINTS / "hnerv_quant_vid.pth"
    with zipfile.ZipFile(original) as file:
        buffer = file.read("hnerv_quant_vid/data/0")
    path.write_bytes(original.read_bytes().replace(buffer, buffer[::-1]))
    refused(path, "checksum")


@pytest.mark.filterwarnings("ignore:invalid")
@pytest.mark.parametrize("name", ["nerv_deep_stem", "nerv_legacy"])
def test_random_damage_raises_nothing_else(path, name):
    random, data = np.random.default_rng(0), np.fromfile(CHECKPOINTS / f"{name}.pth", np.uint8)
    for _ in range(150):
        damaged = data.copy()
        damaged[random.integers(len(data))] = random.integers(256)
        damaged.tofile(path)
        with contextlib.suppress(jaxnerv.InputError):
            read_checkpoint(path)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("nerv_training", {}, "--frames.*--activation"),
        ("nerv_training", NERV | {"size": None}, "--size.*such as 18x12"),
        ("nerv_training", NERV | {"size": (24, 9)}, "--size"),
        ("nerv_training", NERV | {"frames": 10**9}, "--frames must be"),
        ("nerv_training", NERV | {"video": VIDEO[:4]}, "5 from --frames, 4 from --video"),
        ("nerv_training", NERV | {"activation": "softplus"}, "not supported"),
        ("nerv_training", NERV | {"squash": "0.5"}, "not supported"),
        ("nerv_training", NERV | {"base": float("nan")}, "--base"),
        ("nerv_training", NERV | {"bits": 17}, "--bits"),
        ("nerv_legacy", NERV | {"norm": "none"}, "has instance norm"),
        ("nerv_80_levels", NERV | {"norm": "instance"}, "not supported"),
        ("hnerv_training", {}, "no embeddings.*--video"),
        ("hnerv_training", {"video": VIDEO}, "--size.*multiples of 6"),
        ("hnerv_training", {"video": VIDEO, "size": (24, 12)}, "within the video's 20x15"),
        ("hnerv_quant_vid", {"frames": 6}, "5 from the checkpoint"),
        ("hnerv_quant_vid", {"size": (12, 18)}, "are 18x12"),
        ("hnerv_quant_vid", {"norm": "instance"}, "not supported"),
        ("hnerv_quant_vid", {"base": 2.0}, "Leave out --base"),
    ],
)
def test_missing_and_contradictory_settings(refused, name, settings, message):
    refused(CHECKPOINTS / f"{name}.pth", message, **settings)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("nerv_training", {"layers.0.conv.up_scale.weight": np.ones(1)}, "bilinear"),
        ("nerv_training", {"head_layers.1.weight": None}, "--num-blocks"),
        ("nerv_training", {"layers.1.conv.conv.bias": None}, "no layers.1.conv.conv.bias"),
        ("nerv_training", {"layers.1.gate.weight": np.ones(3)}, "no place for"),
        ("nerv_training", {"head_layers.1.weight": np.ones((3, 2, 3, 3))}, "head_1/kernel"),
        ("nerv_training", {"stem.2.weight": np.ones((12, 5))}, "stem.2 does not fit"),
        ("nerv_training", {"stem.0.bias": np.full(6, np.nan)}, "NaN"),
        ("nerv_training", {"stem.0.weight_orig": np.ones((6, 8))}, "lacks its mask"),
        ("hnerv_training", {"decoder.1.conv.upconv.0.weight": None}, "pixel shuffle"),
        ("hnerv_training", {"decoder.0.conv.downconv.weight": np.ones((16, 3, 1, 1))}, "--embed"),
        ("hnerv_training", {"encoder.downsample_layers.0.0.weight": None}, "ConvNeXt"),
        ("hnerv_training", {"encoder.stages.0.1.gamma": np.ones(4)}, "no place for"),
    ],
)
def test_unsupported_variants(refused, path, name, changes, message):
    state = read_checkpoint(CHECKPOINTS / f"{name}.pth").state | changes
    write_state(path, {key: x for key, x in state.items() if x is not None})
    refused(path, message, **NERV, video=VIDEO)


def test_unfit_outputs(path, tmp_path):
    shutil.copy(CHECKPOINTS / "hnerv_quant_vid.pth", path)
    for output, message in [
        (path, "is the input"),
        (tmp_path, "folder"),
        (tmp_path / "a.mp4", "not .mp4"),
    ]:
        with pytest.raises(jaxnerv.InputError, match=message):
            jaxnerv.import_torch(path, output, force=True)


@pytest.mark.parametrize("name", ["stage_0/x", "seed/bias"])
def test_a_stray_tensor_that_is_named_like_a_layer(refused, path, name):
    state = dict(read_checkpoint(CHECKPOINTS / "nerv_legacy.pth").state)
    refused(write_state(path, state | {name: np.ones(7)}), "not supported", **NERV)

import os
import platform
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import jaxnerv
from jaxnerv.models import MODELS
from tests.codec import reference_decoder
from tests.codec.fixtures import GOLDEN, psnr, waves

FILES = sorted(GOLDEN.glob("*.nerv"))
SHIPPED_MODELS = set(MODELS)
PREDICTIVE = GOLDEN / "predictive" / "clip.nerv"
DECODE = "import sys, jaxnerv; jaxnerv.decode(*sys.argv[1:])"


def assert_same_but_for_rounding(frames, expected):
    difference = np.abs(frames.astype(int) - expected)
    assert difference.max() <= 1
    assert difference.mean() < 0.005


def test_every_model_has_a_golden_file():
    stored = {reference_decoder.split(path.read_bytes())[0]["model"]["model"] for path in FILES}
    assert stored == SHIPPED_MODELS


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_old_files_decode_as_they_did(path):
    video = jaxnerv.decode(path)
    assert_same_but_for_rounding(video.frames, np.load(path.with_suffix(".npy")))
    assert psnr(video.frames, waves(5)) > 24
    seconds = [ticks * video.timing.time_base for ticks in video.timing.durations.tolist()]
    assert seconds == [ticks * Fraction(1001, 60000) for ticks in (2, 2, 3, 1, 1)]
    assert video.pixel_aspect == Fraction(4, 3)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_specification_is_enough_to_decode(path):
    frames = reference_decoder.decode(path.read_bytes())
    assert_same_but_for_rounding(frames, np.load(path.with_suffix(".npy")))


@pytest.fixture
def exact_frames():
    with np.load(PREDICTIVE.with_suffix(".npz")) as file:
        return file["frames"]


def test_an_old_predictive_file_decodes_exactly_as_it_did(exact_frames):
    np.testing.assert_array_equal(jaxnerv.decode(PREDICTIVE).frames, exact_frames)
    assert psnr(exact_frames[:4], waves(4, width=71, height=53)) > 36


def test_the_specification_is_enough_to_decode_it_exactly(exact_frames):
    np.testing.assert_array_equal(reference_decoder.decode(PREDICTIVE.read_bytes()), exact_frames)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="needs x86")
@pytest.mark.parametrize(("isa", "x64"), [("SSE4_2", "0"), ("AVX2", "1"), ("AVX512", "0")])
def test_every_instruction_set_decodes_it_exactly(isa, x64, exact_frames, tmp_path):
    """One of the processes also has 64-bit types on. --as-users-do makes XLA vectorise."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa={isa}"
    settings = {"XLA_FLAGS": flags, "JAX_ENABLE_X64": x64, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", DECODE, PREDICTIVE, tmp_path / "frames.npy"]
    subprocess.run(command, env=os.environ | settings, check=True, timeout=300)
    np.testing.assert_array_equal(np.load(tmp_path / "frames.npy"), exact_frames)

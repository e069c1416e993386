import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from tests.codec.fixtures import GOLDEN, psnr, waves
from tests.video.synthetic import to_yuv


def test_scores_are_pytorch_msssims(shared):
    reference = np.load(shared / "reference" / "metrics.npz")
    scores = jaxnerv.compare(reference["a"], reference["b"])
    for name in ("psnr", "ssim", "ms_ssim"):
        assert getattr(scores, name) == pytest.approx(reference[name].mean(), abs=1e-4)


def test_a_nerv_is_compared_with_the_part_that_it_holds():
    scores = jaxnerv.compare(waves(9), GOLDEN / "nerv.nerv", frames=slice(0, 5))
    assert scores.psnr == pytest.approx(psnr(np.load(GOLDEN / "nerv.npy"), waves(5)), abs=0.01)
    assert (scores.frames, scores.vmaf) == (5, None)


def test_vmaf_is_high_for_a_copy_and_knows_which_is_the_original():
    rng = np.random.default_rng(0)
    sharp = rng.integers(60, 200, (3, 17, 23, 1), np.uint8).repeat(3, 1).repeat(3, 2)
    dull = sharp // 2 + 64
    whole = sharp[:, :48, :64]  # libvmaf misreads the edge of a side that 16 does not divide
    pairs = (whole, whole), (sharp, dull), (dull, sharp)
    same, lost, gained = (jaxnerv.compare(*pair, vmaf=True).vmaf for pair in pairs)
    assert same > 97
    assert lost < 60 < gained


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (waves(width=12), {}, "--resize 12x11"),
        (waves(5), {}, "6 frames but .* 5"),
        (waves(), {"vmaf": True}, "33 pixels"),
        (waves(), {"weights": "mine.safetensors"}, "neither video"),
    ],
)
def test_videos_that_cannot_be_compared_are_refused(other, options, message):
    with pytest.raises(InputError, match=message):
        jaxnerv.compare(waves(), other, **options)


def test_y_and_yuv_are_scores_of_the_planes():
    copy = waves() ^ np.uint8([16, 8, 32])
    first, second = (to_yuv(x, bits=16) / 256 for x in (waves(), copy))
    planes = (10 * np.log10(255**2 / ((first - second) ** 2).mean((2, 3)))).mean(0)
    scores = jaxnerv.compare(waves(), copy)
    assert scores.psnr_y == pytest.approx(planes[0], abs=0.01)
    assert scores.psnr_yuv == pytest.approx(planes @ [6, 1, 1] / 8, abs=0.01)


def test_identical_frames_get_a_notice_with_the_mean_of_the_others(caplog):
    copy = np.concatenate([waves()[:2], waves()[2:] ^ 8])
    jaxnerv.compare(waves(), copy)
    assert "2 frames are identical" in caplog.text
    assert f"The other 4 have a PSNR of {20 * np.log10(255 / 8):.2f} dB" in caplog.text


@pytest.mark.parametrize("original", ["a.yuv", "a.npy"])
def test_a_raw_layout_reaches_the_copy(tmp_path, original):
    for name in (original, "b.yuv"):
        jaxnerv.write_video(tmp_path / name, waves(width=12, height=12) // 2 + 60)
    raw = jaxnerv.video.RawFormat(size=(12, 12), pixel_format="yuv420p")
    assert jaxnerv.compare(tmp_path / original, tmp_path / "b.yuv", raw=raw).psnr > 28


def test_a_raw_copy_of_no_stated_size_has_the_originals(tmp_path, caplog):
    frames = waves(width=12, height=12) // 2 + 60
    jaxnerv.write_video(tmp_path / "back.yuv", frames)
    assert jaxnerv.compare(frames, tmp_path / "back.yuv").psnr > 28
    assert "assuming the original's size, 12x12" in caplog.text

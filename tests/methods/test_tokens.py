"""CAVINR in the codec: tiles, the shared decoder, other views, and upscaling."""

import dataclasses
import json

import numpy as np
import pytest
from flax.traverse_util import flatten_dict

import jaxnerv
from experiments.cavinr.files import seam_ratios
from jaxnerv import InputError
from jaxnerv.cavinr.scoring import thumbnail
from jaxnerv.cavinr.trained import FORMAT, TrainedModel, save_model
from jaxnerv.cli import main
from jaxnerv.data.datasets import SAMPLES
from jaxnerv.format.container import NervFile
from jaxnerv.models.table import config_from_dict
from jaxnerv.models.tiled import TiledConfig
from jaxnerv.video.pixels import resize
from tests.cavinr.tiny import TINY, weights_of
from tests.codec import reference_decoder
from tests.codec.fixtures import GOLDEN, psnr, waves
from tests.codec.reference_cavinr import tiled_pixel

CLIP = SAMPLES / "unseen" / "big_buck_bunny.mp4"


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A user's own model, and a file of two segments that it encoded."""
    folder = tmp_path_factory.mktemp("own")
    trained = TrainedModel(config=TINY, params=weights_of(TINY))
    save_model(folder / "model.safetensors", trained)
    save_model(folder / "other", dataclasses.replace(trained, params=weights_of(TINY, seed=1)))
    jaxnerv.encode(waves(11), folder / "a.nerv", weights=folder, segment_frames=6, fps=10)
    return folder, flatten_dict(trained.params["decoder"], sep="/")


def test_tiles_and_groups_blend_as_specified(own):
    folder, shared = own
    expected = reference_decoder.decode((folder / "a.nerv").read_bytes(), shared)
    frames = jaxnerv.decode(folder / "a.nerv", weights=folder).frames
    assert jaxnerv.compare(frames, folder / "a.nerv", weights=folder).psnr == pytest.approx(100)
    assert frames.std() > 10
    assert np.abs(frames.astype(int) - expected).max() <= 1


@pytest.mark.parametrize("size", [(9, 14), (2, 1)])
def test_any_size_region_and_time_is_drawn(own, size):
    folder, shared = own
    header, segments = reference_decoder.split((folder / "a.nerv").read_bytes())
    tokens = reference_decoder.tensors(header, segments[1], 5)["tokens"]
    view = {"size": size, "region": (5, 2, 8, 7), "times": [0.87]}
    (frame,) = jaxnerv.decode(folder / "a.nerv", weights=folder, **view).frames
    assert frame.shape == (size[1], size[0], 3)
    for y, x in np.ndindex(frame.shape[:2]):
        place = 8.7 - 6 + 0.5, 2 + 7 * (y + 0.5) / size[1], 5 + 8 * (x + 0.5) / size[0]
        colour = tiled_pixel(header["model"], shared, tokens, *place)
        assert np.abs(frame[y, x] - 255 * colour.clip(0, 1)).max() < 0.6


def test_a_time_between_two_segments_fades_from_one_to_the_other(own):
    folder, _ = own
    frames = jaxnerv.decode(folder / "a.nerv", weights=folder, times=[0.5, 0.525, 0.6]).frames
    assert np.abs(frames[1] - (0.75 * frames[0] + 0.25 * frames[2])).max() <= 1


def test_another_rate_keeps_the_speed_and_the_stored_frames(capsys, tmp_path):
    stored = jaxnerv.decode(GOLDEN / "siren.nerv", frames=slice(2))
    rate = 2 * stored.timing.rate
    arguments = ["-o", str(tmp_path / "a.npy"), "--fps", str(rate), "--frames", "0:2"]
    assert (
        main(["decode", str(GOLDEN / "siren.nerv"), *arguments, "--region=6x4+2+3", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["frames"] == 4
    doubled = np.load(tmp_path / "a.npy").astype(int)
    assert np.abs(doubled[::2] - stored.frames[:, 3:7, 2:8]).max() <= 1
    assert psnr(doubled[1:2], doubled[::2].mean(0)[None]) > psnr(doubled[1:2], doubled[:1])


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("nerv", {"size": (4, 4)}, "fixed grid"),
        ("siren", {"region": (10, 0, 4, 4)}, "not within"),
        ("siren", {"size": (10**6, 10**6)}, "The output"),
        ("siren", {"times": [9.0]}, "from 0 to"),
        ("siren", {"times": [float("nan")]}, "from 0 to"),
        ("siren", {"times": []}, "one or more"),
        ("siren", {"times": [0], "frames": slice(1)}, "not both"),
        ("siren", {"fps": 0}, "positive"),
    ],
)
def test_views_that_cannot_be_drawn_are_refused(file, options, message):
    with pytest.raises(InputError, match=message):
        jaxnerv.decode(GOLDEN / f"{file}.nerv", **options)


def test_a_missing_or_wrong_decoder_is_named(own, tmp_path):
    folder, _ = own
    checksum, output = jaxnerv.load_model(folder).checksum, tmp_path / "a.npy"
    assert jaxnerv.info(folder / "a.nerv").model == "cavinr"
    with pytest.raises(InputError, match=f"{checksum}.*--weights"):
        jaxnerv.decode(folder / "a.nerv", output)
    with pytest.raises(InputError, match=f"{checksum}.*other holds"):
        jaxnerv.decode(folder / "a.nerv", output, weights=folder / "other")
    with pytest.raises(InputError, match="is no jaxnerv model"):
        jaxnerv.decode(folder / "a.nerv", output, weights=folder / "a.nerv")
    assert not output.exists()


@pytest.mark.parametrize(
    "options",
    [
        {"model": "nerv", "weights": "cavinr-small"},
        {"model": "cavinr", "init": "natural"},
        {"model": "cavinr", "bpp": 1, "code_bits": 8},
    ],
)
def test_flags_of_other_models_are_refused(options, tmp_path):
    with pytest.raises(InputError, match=r"[Ll]eave|not both"):
        jaxnerv.encode(waves(), tmp_path / "a.nerv", **options)


def test_the_solver_picks_tiles_for_a_budget():
    options = {"clip_size": (16, 16), "tokens": 32, "token_width": 8}
    config = TiledConfig.solve(size=(640, 360), params=10**6, frames=30, **options)
    assert config.count_stored(30) == pytest.approx(10**6, rel=0.05)
    with pytest.raises(InputError, match="at least 2,560"):
        TiledConfig.solve(size=(640, 360), params=1000, frames=30, **options)


def test_shipped_models_never_change_and_are_small():
    checksums = {name: jaxnerv.load_model(name).checksum for name in FORMAT.shipped()}
    assert checksums == {"cavinr-small": "41c40b05957cc349"}
    assert sum(path.stat().st_size for path in FORMAT.shipped().values()) < 5e6


@pytest.mark.optimised
def test_the_shipped_model_beats_a_thumbnail_without_seams_and_refines(tmp_path):
    frames = jaxnerv.read_video(CLIP, frames=slice(7)).frames[:, 40:98, 60:132]
    path = tmp_path / "a.nerv"
    report = jaxnerv.encode(frames, path, model="cavinr")
    assert report.psnr > psnr(thumbnail(frames, values=report.values), frames) + 1
    axes = config_from_dict(NervFile(path).header.model).axes
    assert max(seam_ratios(jaxnerv.decode(path).frames, frames, axes)[1:]) < 1.15
    coarse = jaxnerv.encode(frames, path, model="cavinr", bits=4, force=True)
    assert coarse.bytes < 0.7 * report.bytes
    assert (
        jaxnerv.encode(frames, path, model="cavinr", epochs=4, force=True).psnr > report.psnr + 0.2
    )


def test_one_epoch_helps_a_long_clip_too(tmp_path):
    frames = jaxnerv.read_video(CLIP, size=(16, 16)).frames[np.arange(150) % 30]
    plain, refined = (
        jaxnerv.encode(frames, tmp_path / f"{x}.nerv", model="cavinr", epochs=x) for x in (None, 1)
    )
    assert refined.psnr > plain.psnr


def test_upscaling_beats_bicubic(tmp_path):
    frames = jaxnerv.read_video(CLIP, frames=slice(2)).frames[:, 40:82, 60:110]
    small = np.stack([resize(x, (25, 21)) for x in frames])
    np.save(tmp_path / "small.npy", small)
    assert (
        main(
            [
                "upscale",
                str(tmp_path / "small.npy"),
                "--model=cavinr",
                "-o",
                str(tmp_path / "large"),
            ]
        )
        == 0
    )
    large = jaxnerv.read_video(tmp_path / "large")
    assert psnr(large.frames, frames) > psnr(np.stack([resize(x, (50, 42)) for x in small]), frames)
    with pytest.raises(InputError, match="fixed grid"):
        jaxnerv.upscale(small, model="nerv")
    with pytest.raises(InputError, match="from 2 to 8"):
        jaxnerv.upscale(small, factor=1)

import numpy as np
import pytest

from jaxnerv.data.copies import source_of
from jaxnerv.data.datasets import SAMPLES, find_clips, fingerprint
from jaxnerv.data.splits import choose_clips, split_clips
from jaxnerv.errors import InputError
from jaxnerv.video import read_video
from tests.video.test_dicom import LEVELS, save


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_finds_nested_videos_and_frame_folders_but_no_masks(tmp_path):
    touch(tmp_path, "UCF/Run/b10.AVI", "UCF/Run/b2.avi", "UCF/notes.txt", "UCF/.hidden/x.avi")
    touch(tmp_path, "UCF/docs/logo.png")
    for tree in ("JPEGImages", "Annotations"):
        touch(tmp_path, f"DAVIS/{tree}/480p/bear/0.png", f"DAVIS/{tree}/480p/bear/1.png")
    (tmp_path / "UCF" / "loop").symlink_to(tmp_path)
    found = [path.relative_to(tmp_path).as_posix() for path in find_clips(tmp_path)]
    assert found == ["DAVIS/JPEGImages/480p/bear", "UCF/Run/b2.avi", "UCF/Run/b10.AVI"]


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("v_Archery_g07_c03.avi", "v_Archery_g07"),
        ("April_09_brush_hair_u_nm_np1_ba_goo_2.avi", "April_09_brush_hair"),
        ("city_01.mp4", "city"),
        ("bear.mp4", "bear"),
    ],
)
def test_cuts_of_a_recording_share_a_source(tmp_path, name, source):
    assert source_of(tmp_path / name) == source


def test_no_source_is_on_both_sides(tmp_path):
    touch(tmp_path, *(f"Run/v_Run_g{g:02}_c{c:02}.avi" for g in range(20) for c in range(3)))
    training, unseen = split_clips(tmp_path)
    assert (len(training), len(unseen)) == (54, 6)
    assert not {x.name[:9] for x in training} & {x.name[:9] for x in unseen}


def test_numbered_clips_still_split(tmp_path, caplog):
    touch(tmp_path, "clip_1.mp4", "clip_2.mp4", "clip_3.mp4")
    assert [len(side) for side in split_clips(tmp_path)] == [2, 1]
    assert "one source" in caplog.text


def test_the_samples_keep_bunny_unseen_and_stay_small():
    training, unseen = split_clips(SAMPLES)
    assert [path.name for path in unseen] == ["big_buck_bunny.mp4"]
    assert sum(path.stat().st_size for path in training + unseen) <= 1_500_000


@pytest.mark.parametrize(("files", "cause"), [((), "no video"), (("a.mp4",), "single clip")])
def test_too_few_clips_are_refused(tmp_path, files, cause):
    touch(tmp_path, *files)
    with pytest.raises(InputError, match=cause):
        split_clips(tmp_path)


def test_scans_are_the_clips_of_a_folder_without_videos(tmp_path):
    (tmp_path / "series").mkdir()
    for name in ("001_r_image.nii.gz", "001_r_label.nii.gz", "series/IM1", "series/IM2"):
        (tmp_path / name).write_bytes(bytes(128) + b"DICM" * ("IM" in name))
    assert [x.name for x in find_clips(tmp_path)] == ["001_r_image.nii.gz", "series"]
    (tmp_path / "a.mp4").touch()
    assert find_clips(tmp_path) == [tmp_path / "a.mp4"]


def test_a_dicom_series_is_one_clip_and_so_is_each_cine_loop(tmp_path):
    for name in ("echo", "mri1", "mri2"):
        (tmp_path / name).mkdir()
        for at, frame in enumerate(LEVELS):
            save(tmp_path / name / f"{at}.dcm", frame // len(name) + ord(name[-1]))
    for name in "ab":
        save(tmp_path / "echo" / f"{name}.dcm", LEVELS // ord(name))
    clips = find_clips(tmp_path)
    assert clips == [tmp_path / x for x in ("echo/a.dcm", "echo/b.dcm", "mri1", "mri2")]
    np.testing.assert_array_equal([len(read_video(x).frames) for x in clips], len(LEVELS))
    with pytest.raises(InputError, match="is a single clip"):
        split_clips(tmp_path / "mri1")
    # A run of the first release took each file as a clip, and must resume so.
    files = sorted((tmp_path / "mri1").iterdir())
    begun = choose_clips(tmp_path / "mri1", tmp_path / "mri2", begun=fingerprint(files))
    assert begun.training == files

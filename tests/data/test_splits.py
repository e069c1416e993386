import json
import shutil

import numpy as np
import pytest

from jaxnerv.data.datasets import fingerprint
from jaxnerv.data.splits import choose_clips
from jaxnerv.errors import InputError
from jaxnerv.run import driver, folders
from tests.data.test_datasets import touch

UCF = [f"UCF-101/{c}/v_{c}_g0{g}_c01.avi" for c in ("Run", "Row") for g in (1, 8, 9)]
UCF_LISTS = {
    "ucfTrainTestlist/testlist01.txt": "Run/v_Run_g01_c01.avi\r\nRow/v_Row_g01_c01.avi\r\n",
    "ucfTrainTestlist/testlist02.txt": "Run/v_Run_g08_c01.avi\r\n",
    "ucfTrainTestlist/trainlist01.txt": "Run/v_Run_g08_c01.avi 1\r\nRow/v_Row_g08_c01.avi 2\r\n",
}
DAVIS = [
    f"JPEGImages/{size}/{name}/0000{at}.jpg"
    for size in ("480p", "Full-Resolution")
    for name in ("bear", "camel", "drone")
    for at in (0, 1)
]
KINETICS = "label,youtube_id,time_start,time_end,split\n"
SETS = {
    "ucf": (UCF, UCF_LISTS, ".", "v_Row_g01_c01 v_Run_g01_c01", 4),
    "ucf from inside": (UCF, UCF_LISTS, "UCF-101", "v_Row_g01_c01 v_Run_g01_c01", 4),
    "hmdb": (
        [f"hmdb51_org/run/{x}.avi" for x in ("a b_1", "c_2", "d_0", "e")],
        {
            "testTrainMulti_7030_splits/run_test_split1.txt": "a b_1.avi 2 \nc_2.avi 1 \n"
            "d_0.avi 0 \ne.avi 1 \n",
            "testTrainMulti_7030_splits/run_test_split2.txt": "e.avi 2 \n",
        },
        "hmdb51_org",
        "a b_1",
        2,
    ),
    "davis 2017": (
        DAVIS,
        {
            "ImageSets/2017/train.txt": "bear\n",
            "ImageSets/2017/val.txt": "camel\n",
            "ImageSets/2017/test-dev.txt": "drone\n",
            "ImageSets/2016/val.txt": "bear\n",
        },
        ".",
        "camel camel",
        2,
    ),
    "davis 2016": (
        DAVIS,
        {
            "ImageSets/480p/val.txt": "/JPEGImages/480p/bear/00000.jpg /Annotations/x.png \n",
            "ImageSets/480p/trainval.txt": "/JPEGImages/480p/camel/00000.jpg /Annotations/x.png\n",
        },
        "JPEGImages/480p",
        "bear",
        2,
    ),
    "echonet": (
        [f"Videos/0X{x}.avi" for x in "ABCD"],
        {"FileList.csv": "FileName,EF,Split\n0XA,5,TEST\n0XB,5,TRAIN\n0XC.avi,5,VAL\n"},
        ".",
        "0XA 0XC",
        2,
    ),
    "echonet from a spreadsheet": (
        [f"Videos/0X{x}.avi" for x in "ABC"],
        {"FileList.csv": "sep=;\nMy list;;\nFile Name;EF;Split\n0XA;5;TEST\n0XB;5;TRAIN\n"},
        ".",
        "0XA",
        2,
    ),
    "echonet-lvh": (
        [f"Batch1/0X{x}.avi" for x in "AB"],
        {"MeasurementsList.csv": ",HashedFileName,split\n0,0XA,train\n1,0XB,test\n2,0XB,test\n"},
        ".",
        "0XB",
        1,
    ),
    "kinetics": (
        ["videos/-a_b_000010_000020.mp4", "videos/c_000000_000010.mp4", "videos/d.mp4"],
        {
            "annotations/train.csv": f"{KINETICS}run,c,0,10,train\n",
            "annotations/val.csv": f'{KINETICS}"run, fast",-a_b,10,20,val\nrow,d,5,15,val\n',
        },
        ".",
        "-a_b_000010_000020 d",
        1,
    ),
    "kinetics from a spreadsheet": (
        ["a_000010_001036.mp4", "b_001036_001046.mp4", "c.mp4"],
        {"Val.CSV": f'{KINETICS}run, a, 10.0, "1,036", val\n"x, y",b,1.036e3,1 046,val\n,,,,\n'},
        ".",
        "a_000010_001036 b_001036_001046",
        1,
    ),
    "echonet from an export": (
        [f"Videos/{x}.avi" for x in ("0XA", "0XB", "0XC", "Jos\u00e9")],
        {"FileList.csv": "File,a.xlsx\nName,Split\n0XA\0,VAL\n0XB,\uff36AL\nJose\u0301,TEST"},
        ".",
        "0XA 0XB Jos\u00e9",
        1,
    ),
    "a test folder alone": (["a.mp4", "more/b.mp4", "Test/c.mp4"], {}, ".", "c", 2),
    "nested folders": (
        ["x/train/a.mp4", "x/val/b.mp4", "x/test/c.mp4", "y/train/d.mp4"],
        {},
        ".",
        "b",
        2,
    ),
}


def make_set(root, clips, lists):
    touch(root, *clips, *lists)
    for name, text in lists.items():
        (root / name).write_bytes(text.encode())


def names(clips):
    return " ".join(clip.stem for clip in clips)


@pytest.mark.parametrize("name", SETS)
def test_a_sets_own_split_is_followed(tmp_path, name):
    clips, lists, data, unseen, training = SETS[name]
    make_set(tmp_path, clips, lists)
    split = choose_clips(tmp_path / data, None)
    assert (names(split.unseen), len(split.training)) == (unseen, training)
    assert not {x.name for x in split.training} & {x.name for x in split.unseen}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "Run/v_Run_g08_c01.avi\r\n",
        "# mine\n\n  Run\\v_Run_g08_c01.avi 12\nlost.avi",
        "v_Run_g08_c01",
        '"v_Run_g08_c01.avi",3\r',
        "File;Split\nv_Run_g08_c01.avi;test\nv_Row_g08_c01.avi;train\n",
    ],
)
def test_unseen_takes_a_list_in_place_of_the_sets_own(tmp_path, text, encoding):
    make_set(tmp_path, UCF, UCF_LISTS)
    (tmp_path / "mine.txt").write_bytes(text.encode(encoding))
    split = choose_clips(tmp_path / "UCF-101", tmp_path / "mine.txt")
    assert (names(split.unseen), len(split.training)) == ("v_Run_g08_c01", 5)


@pytest.mark.parametrize(
    ("rows", "notice"),
    [
        ("a,TEST\nb,TRAIN\nc,TRAIN", ""),
        ("a,TEST\nb,TRAIN\nc,HELD", "no side to 1 of the clips"),
        ("a,TEST\nb,TRAIN\nmisspelt,TEST", "no side to 1 of the clips"),
        ("a,0\nb,1\nc,2", "so it is not followed"),
    ],
)
def test_clips_that_the_lists_give_no_side_get_a_notice(tmp_path, caplog, rows, notice):
    make_set(tmp_path, ["a.avi", "b.avi", "c.avi"], {"FileList.csv": f"FileName,Split\n{rows}"})
    assert len(choose_clips(tmp_path, None).training) == 2
    assert notice in caplog.text and ("no side" in caplog.text) == bool(notice)


def test_a_list_tells_namesakes_apart_by_their_folders(tmp_path, caplog):
    make_set(tmp_path, ["a/1.mp4", "b/1.mp4"], {"mine.txt": "b/1.mp4\nlost", "none.txt": "lost"})
    assert choose_clips(tmp_path, tmp_path / "mine.txt") == (
        [tmp_path / "a/1.mp4"],
        [tmp_path / "b/1.mp4"],
    )
    assert "'lost'" in caplog.text
    with pytest.raises(InputError, match="names no clip"):
        choose_clips(tmp_path, tmp_path / "none.txt")


def test_a_test_folder_is_not_trained_on_beside_other_unseen_clips(tmp_path):
    touch(tmp_path, "data/a.mp4", "data/test/b.mp4", "other/c.mp4")
    assert [names(x) for x in choose_clips(tmp_path / "data", tmp_path / "other")] == ["a", "c"]


def test_one_recording_at_two_sizes_stays_on_one_side(tmp_path):
    sizes = ("1280x720", "1920x1080")
    touch(tmp_path, *(f"{x}/videoSRC{n:02}_{x}_30.yuv" for x in sizes for n in range(30)))
    training, unseen = ({x.name[:10] for x in side} for side in choose_clips(tmp_path, None))
    assert (len(training), len(unseen), training & unseen) == (27, 3, set())


def test_copies_of_unseen_clips_are_not_trained_on_but_namesakes_are(tmp_path, caplog):
    data, unseen = tmp_path / "data", tmp_path / "unseen"
    data.mkdir(), unseen.mkdir()
    videos = np.random.default_rng(0).integers(0, 256, (4, 2, 16, 16, 3), np.uint8)
    videos = np.sort(videos, 2) // np.uint8([1, 2, 3, 4])[:, None, None, None, None]
    for name, video in zip(["a", "b_16x16", "1"], videos, strict=False):
        np.save(data / name, video)
    shutil.copy(data / "a.npy", unseen / "renamed.npy")
    np.save(unseen / "b_32x32", videos[1].repeat(2, 1).repeat(2, 2))
    np.save(unseen / "1", videos[3])
    assert names(choose_clips(data, unseen).training) == "1"
    assert "Not training on 2" in caplog.text
    with pytest.raises(InputError, match="none is left"):
        choose_clips(data, shutil.copytree(data, tmp_path / "twin"))


def test_a_run_of_the_first_release_keeps_its_split(tmp_path, caplog):
    make_set(tmp_path / "data", UCF, UCF_LISTS)
    config = {"training_clips": "5 clips, 511476deda70"}  # as that release split these clips
    with folders.claim(run := tmp_path / "run", config):
        assert len(driver.clips_for(run, tmp_path / "data", None).training) == 4
    touch(run, "checkpoints/1/state")
    split = driver.clips_for(run, tmp_path / "data", None)
    assert fingerprint(split.training) == config["training_clips"]
    assert "old split" in caplog.text
    with folders.claim(run, config, split.names()):
        named = json.loads((run / "split.json").read_text())
    assert sorted(named["training"] + named["unseen"]) == sorted(
        str(tmp_path / "data" / x) for x in UCF
    )


def test_the_shared_cases(shared):
    cases = shared / "inputs" / "commands"
    ucf, listed = cases / "ucf_lists", cases / "ucf_lists/ucfTrainTestlist/testlist01.txt"
    for split in choose_clips(ucf, None), choose_clips(ucf / "UCF-101", listed):
        assert names(split.unseen) == "v_Archery_g01_c01 v_Biking_g01_c01"
        assert len(split.training) == 4
    rows = [x.split(",") for x in (cases / "echonet/FileList.csv").read_text().split()[1:]]
    training = names(choose_clips(cases / "echonet", None).training)
    assert training == " ".join(name for name, _, side in rows if side == "TRAIN")

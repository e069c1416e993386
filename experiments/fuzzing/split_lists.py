"""The data sets' lists and a user's own, beside a small folder of clips."""

from collections.abc import Callable
from pathlib import Path
from random import Random

from experiments.fuzzing.mutations import changed_bytes, changed_list, changed_text
from jaxnerv.data.splits import choose_clips

_CLIPS = ["Run/v_Run_g01_c01.avi", "Row/v_Row_g08_c01.avi", "a/0XA.avi", "a/id_000010_000020.mp4"]
_LISTS = {
    "ucfTrainTestlist/testlist01.txt": ["Run/v_Run_g01_c01.avi", "a/0XA.avi"],
    "trainlist01.txt": ["Run/v_Run_g01_c01.avi 1", "Row/v_Row_g08_c01.avi 2"],
    "run_test_split1.txt": ["v_Run_g01_c01.avi 2 ", "0XA.avi 1 ", "v_Row_g08_c01.avi 0 "],
    "ImageSets/480p/val.txt": ["/JPEGImages/0XA/00000.jpg /Annotations/0XA/00000.png", "0XA"],
    "FileList.csv": ["FileName,EF,Split", "0XA,55.1,TEST", "v_Run_g01_c01.avi,60,TRAIN"],
    "MeasurementsList.csv": ["Title;;", ";HashedFileName;split", "0;0XA;val", '1;"b;c";train'],
    "val.csv": ["label,youtube_id,time_start,time_end,split", '"run, fast",id,10,20,val'],
}
_WORDS = [*",;\t \"'#/\\.-_019\r\n\0\x1c\x85\ufeffé٣\udc80", "..", "```", "sep=", "file", "split"]
_WORDS += ["test", "train", "name", ".avi", ".jpg", " 1", "_000010", "time_start"]
_ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


class SplitLists:
    def __init__(self, folder: Path) -> None:
        self._root = folder / "sets" / "of" / "clips"  # lists are also sought two folders up
        self._path = self._root / "none.txt"
        for name in [*_CLIPS, *_LISTS]:
            (self._root / name).parent.mkdir(parents=True, exist_ok=True)
        for name in _CLIPS:
            (self._root / name).write_text(name)

    def prepare(self, random: Random) -> Callable[[], object]:
        self._path.unlink(missing_ok=True)
        name = random.choice(list(_LISTS))
        lines = _LISTS[name] + random.choice([[], [], *_LISTS.values()])
        lines = changed_list(random, lines, lambda line: changed_text(random, line, _WORDS))
        text, encoding = random.choice(["\n", "\r\n", "\r"]).join(lines), random.choice(_ENCODINGS)
        data = text.encode(encoding, "surrogatepass" if "utf" in encoding else "replace")
        self._path = self._root / name
        self._path.write_bytes(changed_bytes(random, data) if random.random() < 0.25 else data)
        unseen = random.choice([None, self._path])
        return lambda: choose_clips(self._root, unseen).names()

from pathlib import Path

import jaxnerv
from jaxnerv.video import open_video

SAMPLES = Path(jaxnerv.__file__).parent / "assets" / "samples"


def test_the_samples_are_small_whole_and_credited():
    clips = list(SAMPLES.glob("*/*.mp4"))
    credits = (SAMPLES / "CREDITS.md").read_text(encoding="utf-8")
    assert {clip.parent.name for clip in clips} == {"train", "unseen"}
    assert sum(clip.stat().st_size for clip in clips) <= 1_500_000
    for clip in clips:
        source = open_video(clip)
        assert source.display_size == (320, 240)
        assert 16 <= len(source.timing()) <= 60
        assert f"{clip.parent.name}/{clip.stem.rstrip('0123456789')}" in credits

"""A name is read as it was written: of raw video, of numbered frames, and in a list of clips."""

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from jaxnerv.data.lists import listed_clips
from jaxnerv.video import raw_names, read_video

TITLES = ["Beauty", "park_joy", "Kimono1", "videoSRC01", "greyhound", "BQTerrace", "Ünï cödé"]
RATES = {"24": 24, "50": 50, "120": 120, "12.5": 12.5, "29.97": 30 / 1.001, "5994": 60 / 1.001}
LAYOUTS = {"420": "yuv420p", "P422": "yuv422p", "yuv444p": "yuv444p", "i420": "yuv420p"}
LAYOUTS |= {"400": "gray", "gray": "gray", "gbrp": "gbrp"}


def optional(values):
    return st.sampled_from([None, *values])


@given(st.data(), optional(RATES), optional(LAYOUTS), optional([8, 10, 12]), optional([601, 709]))
@settings(max_examples=300)
def test_the_parts_of_a_raw_name_in_any_order(data, rate, layout, bits, matrix):
    def choice(*values):
        return data.draw(st.sampled_from(values))

    size = data.draw(st.tuples(st.integers(1, 16384), st.integers(1, 16384)))
    parts = [
        "{}x{}".format(*size),
        rate and choice("{}fps", "{}Hz", "fps{}").format(rate),
        layout,
        bits and choice("{}bit", "{}b", "{}bits", "{}bpc").format(bits),
        matrix and choice("bt{}", "Rec{}", "BT.{}").format(matrix),
    ]
    parts = data.draw(st.permutations([x for x in parts if x]))
    name = choice(*"_- ").join([choice(*TITLES), *parts]) + ".yuv"
    named = raw_names.parse(choice(str, str.upper)(name))
    pixel_format = LAYOUTS[layout or "420"] + (f"{bits}le" if bits in (10, 12) else "")
    assert (named.size, named.pixel_format) == (size, pixel_format)
    assert (named.fps, named.matrix) == (pytest.approx(RATES.get(rate)), matrix and f"bt{matrix}")


@given(
    st.sampled_from(["", "img_", "frame ", "take2-", "v1.2_f"]),
    st.sampled_from(["{}", "{:04}", "{:07}"]),
    st.sets(st.integers(0, 12) | st.integers(0, 20000), min_size=2, max_size=6),
)
def test_frames_are_read_in_the_order_of_their_numbers(tmp_path_factory, prefix, form, numbers):
    folder = tmp_path_factory.mktemp("frames")
    for shade, number in enumerate(sorted(numbers)):
        Image.new("L", (2, 2), shade).save(folder / f"{prefix}{form.format(number)}.png")
    assert read_video(folder).frames[:, 0, 0, 0].tolist() == list(range(len(numbers)))


@given(
    st.lists(
        st.from_regex(r"[a-cé0-2-][a-cé0-2_ ,;.()#'-]{0,6}[a-c0-2]", fullmatch=True),
        min_size=2,
        max_size=6,
        unique=True,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", ".mp4"]),
    st.permutations(range(3)),
)
@settings(max_examples=150)
def test_a_table_names_the_clips_that_were_written(
    tmp_path, names, delimiter, encoding, suffix, order
):
    rows = [(x + suffix, "1,5", ("test", "train")[at % 2]) for at, x in enumerate(names)]
    with (tmp_path / "list.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerows([row[x] for x in order] for row in [("FileName", "EF", "Split"), *rows])
    clips = [tmp_path / f"{x}.mp4" for x in names]
    assert listed_clips(tmp_path / "list.csv", clips) == clips[::2]

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from jaxnerv.codec.workspace import Workspace
from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output, check_output

ROOT = Path(__file__).parents[1]


@pytest.fixture
def existing(tmp_path):
    path = tmp_path / "data" / "clip.mp4"
    path.parent.mkdir()
    path.write_text("old")
    return path


def test_an_existing_output_needs_force_and_checking_changes_nothing(existing):
    for path in (existing, existing.parent):
        with pytest.raises(InputError, match="--force"):
            check_output(path, force=False)
        check_output(path, force=True)
    assert list(existing.parent.iterdir()) == [existing]
    assert existing.read_text() == "old"


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_never_the_output(tmp_path, existing, link):
    link(tmp_path / "alias.mp4", existing)
    with pytest.raises(InputError, match="is the input"):
        check_output(tmp_path / "alias.mp4", force=True, inputs=[existing])


def test_an_output_folder_never_holds_an_input(tmp_path, existing):
    (tmp_path / "alias.mp4").symlink_to(existing)
    with pytest.raises(InputError, match="holds the input"):
        check_output(existing.parent, force=True, inputs=[tmp_path / "alias.mp4"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("missing/out.mp4", {}, "no folder"),
        ("data/clip.mp4/out.mp4", {}, "no folder"),
        ("x" * 300, {}, "shorter name"),
        ("out.mp4", {"needed_bytes": 2**62}, "Free some space"),
    ],
    ids=["missing parent", "parent is a file", "long name", "too large"],
)
def test_outputs_that_cannot_be_written(tmp_path, existing, name, options, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, force=True, **options)


def test_an_unwritable_folder(tmp_path, monkeypatch):
    def refuse(path):
        raise OSError(errno.EROFS, "")

    # Permission bits would not stop a test run as root.
    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(InputError, match="folder that you can write to"):
        check_output(tmp_path / "out.mp4", force=False)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="ordinary file"):
        check_output(tmp_path / "pipe", force=True)


def test_the_output_changes_only_on_success_and_through_a_link(tmp_path, existing):
    (tmp_path / "link.mp4").symlink_to(existing)
    with atomic_output(tmp_path / "link.mp4") as temporary:
        temporary.write_text("new")
        assert existing.read_text() == "old"
    assert existing.read_text() == "new"
    assert list(existing.parent.iterdir()) == [existing]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, ""), InputError),
        (OSError(errno.EACCES, ""), InputError),
        (OSError(errno.EBADF, ""), OSError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failure_loses_nothing_and_leaves_nothing(existing, failure, raised):
    with pytest.raises(raised), atomic_output(existing) as temporary:
        temporary.write_text("half")
        raise failure
    assert list(existing.parent.iterdir()) == [existing]
    assert existing.read_text() == "old"


def test_a_file_never_replaces_a_folder(existing):
    with pytest.raises(InputError), atomic_output(existing.parent) as temporary:
        temporary.write_text("new")
    assert existing.read_text() == "old"


def test_a_folder_keeps_the_files_that_are_not_superseded(existing):
    folder = existing.parent
    for name in ("1.png", "2.png"):
        (folder / name).write_text("old")
    with atomic_output(folder, supersedes=re.compile(r"\d\.png")) as temporary:
        temporary.mkdir()
        (temporary / "1.png").write_text("new")
    contents = {path.name: path.read_text() for path in folder.iterdir()}
    assert contents == {"1.png": "new", "clip.mp4": "old"}


@pytest.mark.parametrize("url", ["gs://bucket/run", Path("s3://bucket/run")])
def test_a_url_does_not_become_a_local_folder(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="begins a URL"):
        check_output(url, force=False)
    assert not list(tmp_path.iterdir())


def test_the_frames_of_a_pattern_are_not_written_over(tmp_path):
    (tmp_path / "frame_000000.png").touch()
    with pytest.raises(InputError, match="holds the input"):
        check_output(tmp_path, force=True, inputs=[tmp_path / "frame_%06d.png"])
    check_output(tmp_path, force=True, inputs=[tmp_path / "general"])  # a name, and no file


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_an_output_is_encoded_by_one_process_at_a_time(tmp_path):
    first = Workspace(tmp_path / "a.nerv", "0" * 16)
    with pytest.raises(InputError, match="Another process is using"):
        Workspace(tmp_path / "a.nerv", "1" * 16)
    first.close()
    Workspace(tmp_path / "a.nerv", "1" * 16).close()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_a_folder_that_its_last_holder_removes_meanwhile_is_not_taken(tmp_path, monkeypatch):
    first = Workspace(tmp_path / "a.nerv", "0" * 16)
    monkeypatch.setattr("jaxnerv.outputs.hold", lambda *_: first.close())
    with pytest.raises(InputError, match="Another process is using"):
        Workspace(tmp_path / "a.nerv", "0" * 16)


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_a_second_writer_is_refused_and_spoils_nothing(existing):
    with atomic_output(existing) as temporary:
        temporary.write_text("new")
        with pytest.raises(InputError, match="Another process"), atomic_output(existing):
            pass
    assert existing.read_text() == "new"


def die_writing(path, *, at):
    """Writes a folder of three files in a process that ends, with no clean-up, at that rename."""
    program = f"""
import itertools, os, sys
from jaxnerv.outputs import atomic_output
renames = itertools.count()
sys.addaudithook(lambda event, _: event == "os.rename" and next(renames) == {at} and os._exit(9))
with atomic_output(sys.argv[1]) as temporary:
    temporary.mkdir()
    for name in "abc":
        (temporary / name).write_text("first")
"""
    assert subprocess.call([sys.executable, "-c", program, path], cwd=ROOT) == 9


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
@pytest.mark.parametrize("renames", [0, 2])
def test_a_killed_writers_files_are_removed_or_replaced_without_force(tmp_path, renames):
    (folder := tmp_path / "frames").mkdir()
    die_writing(folder, at=renames)
    assert len(list(folder.iterdir())) == renames
    check_output(folder, force=False)
    with atomic_output(folder) as temporary:
        temporary.mkdir()
        for name in "abc":
            (temporary / name).write_text("second")
    assert [x.read_text() for x in folder.iterdir()] == ["second"] * 3
    assert list(tmp_path.iterdir()) == [folder]
    with pytest.raises(InputError, match="--force"):
        check_output(folder, force=False)


def test_a_killed_save_does_not_keep_the_working_folder(tmp_path):
    workspace = Workspace(tmp_path / "a.nerv", "0" * 16)
    die_writing(workspace.folder / f"{'0' * 16}-0.fit", at=0)
    workspace.clear()
    workspace.close()
    assert not list(tmp_path.iterdir())

import os
import subprocess
import sys

from jaxnerv.run import compile_cache
from tests.codec.fixtures import GOLDEN


def decode(folder):
    """What JAX says of its cache during one command."""
    environment = {x: y for x, y in os.environ.items() if not x.startswith("JAX_COMPILATION")}
    environment |= {"XDG_CACHE_HOME": str(folder), "JAX_LOG_COMPILES": "1"}
    arguments = ["decode", GOLDEN / "nerv.nerv", "-o", folder / "out.npy", "--force"]
    return subprocess.run(
        [sys.executable, "-m", "jaxnerv", *arguments],
        env=environment | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"},
        cwd=GOLDEN.parents[2],
        capture_output=True,
        text=True,
        check=True,
    ).stderr.lower()


def test_a_command_starts_from_the_cache_and_mends_entries_that_were_cut_short(tmp_path):
    hit = "cache hit for 'jit__decode'"
    assert hit not in decode(tmp_path)
    for entry in tmp_path.glob("jaxnerv/*/*-cache"):
        os.truncate(entry, entry.stat().st_size // 2)
    said = decode(tmp_path)
    assert hit not in said and "error reading" not in said
    assert hit in decode(tmp_path)


def test_a_users_own_cache_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "mine")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compile_cache.cache_compiled_programs()
    assert (os.environ["JAX_COMPILATION_CACHE_DIR"], list(tmp_path.iterdir())) == ("mine", [])


def test_the_oldest_programs_make_room_and_other_files_stay(tmp_path, monkeypatch):
    (folder := tmp_path / "compiled-0").mkdir()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (0, 1000 - age))
    monkeypatch.setattr(compile_cache, "_MOST_BYTES", 25)
    compile_cache._remove_oldest(tmp_path)
    assert {x.name for x in folder.iterdir()} == {"new-cache", "middle-cache", "notes"}

import json

import pytest

from jaxnerv.errors import InputError
from jaxnerv.run.folders import claim, saved_config

CONFIG = {"steps": 5, "model": {"size": (8, 6)}}


@pytest.fixture
def run(tmp_path):
    with claim(tmp_path, CONFIG):
        (tmp_path / "checkpoints" / "5").mkdir(parents=True)
    return tmp_path


def refusal(folder, config=CONFIG):
    with pytest.raises(InputError) as error, claim(folder, config):
        pass
    return str(error.value)


def test_other_settings_are_named_and_the_saved_ones_kept(run):
    assert "model.size was [8, 6], now [4, 3]" in refusal(run, CONFIG | {"model": {"size": (4, 3)}})
    assert saved_config(run) == {"steps": 5, "model": {"size": [8, 6]}}


def test_one_process_at_a_time(run):
    with claim(run, CONFIG):
        assert "Another process" in refusal(run)


@pytest.mark.parametrize("name", ["notes.txt", "config.json"])
def test_a_users_own_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    assert "--out" in refusal(tmp_path)
    assert "is a file" in refusal(tmp_path / name)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [(name, "{}")]


def test_a_newer_run_is_refused(run):
    (run / "config.json").write_text(json.dumps({"jaxnerv_run_version": 2, "config": {}}))
    assert "newer" in refusal(run)

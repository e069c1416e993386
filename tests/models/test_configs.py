import dataclasses
import json

import jax
import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.models import MODELS, PRESETS, Head, Representation
from jaxnerv.models.table import config_from_dict, config_to_dict, preset_or_given


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("nerv-s", 3_201_905),
        ("nerv-m", 6_282_001),
        ("nerv-l", 12_524_563),
        ("enerv", 12_490_314),
        ("hinerv-xxs", 766_691),
        ("hinerv-xs", 1_585_666),
        ("hinerv-s", 3_249_819),
        ("hinerv-uvg-s", 3_188_933),
        ("hinerv-uvg-m", 6_489_553),
        ("hinerv-uvg-l", 12_818_953),
        ("hinerv-uvg-xl", 25_649_557),
        ("hinerv-uvg-xxl", 50_726_919),
    ],
)
def test_presets_have_the_authors_parameter_counts(name, count):
    assert PRESETS[name].count_params() == PRESETS[name].count_stored(1) == count


@pytest.mark.parametrize(
    ("name", "count", "tolerance"),
    [
        ("hnerv-0.35m", 0.35e6, 0.06),
        ("hnerv-3m", 3e6, 0.02),
        ("cnerv-s", 32e6, 0.01),
        ("cnerv-m", 64e6, 0.01),
        ("cnerv-l", 97e6, 0.01),
        ("siren-s", 3.2e6, 0.02),
        ("nerf-l", 12.7e6, 0.02),
    ],
)
def test_presets_store_what_the_papers_state(name, count, tolerance):
    assert PRESETS[name].count_stored(132) == pytest.approx(count, rel=tolerance)


def test_every_preset_can_be_chosen_by_some_name():
    assert {preset_or_given(name) for name in PRESETS} >= set(PRESETS.values())
    assert preset_or_given("enerv") == "enerv"
    assert preset_or_given("enerv-12.5m") == PRESETS["enerv"]


@pytest.mark.parametrize(
    ("name", "cells", "millions"),
    [("480", 40 * 80, 3), ("coarse-1.58m", 10 * 20, 1.58), ("coarse-3m", 10 * 20, 3)],
)
def test_dnervs_other_presets_follow_its_tables_7_and_8(name, cells, millions):
    config = PRESETS[f"dnerv-uvg-{name}"]
    assert config.difference_values(1) == 2 * cells
    counted = config.count_stored(600) - config.difference_values(600)
    assert counted == pytest.approx(millions * 1e6, rel=0.08)


def test_dnerv_counts_the_differences_that_its_paper_leaves_out():
    config = PRESETS["dnerv-0.35m"]
    assert config.difference_values(132) == 844_800
    assert config.count_stored(132) - 844_800 == pytest.approx(349_000, rel=0.02)


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"cavinr"}))
@pytest.mark.parametrize(
    ("size", "params", "count"),
    [((16, 16), 8_000, 1), ((97, 211), 100_000, 150), ((1920, 1080), 3_000_000, 60)],
)
def test_the_solver_meets_the_budget_at_any_size(name, size, params, count):
    config = MODELS[name].solve(size=size, params=params, frames=count)
    assert config.count_stored(count) == pytest.approx(params, rel=0.04)
    frames = jax.eval_shape(
        config.build().apply, {"params": config.weight_shapes()}, config.example_inputs(2)
    )
    assert frames.shape == (2, size[1], size[0], 3)


def test_the_solver_keeps_given_options_and_names_the_least_budget():
    config = MODELS["nerv"].solve(size=(80, 60), params=50_000, strides=(5, 2), norm="instance")
    assert (config.strides, config.norm) == ((5, 2), "instance")
    with pytest.raises(InputError, match="at least"):
        MODELS["nerv"].solve(size=(80, 60), params=10)


@pytest.mark.parametrize("config", PRESETS.values())
def test_configs_survive_json(config):
    assert config_from_dict(json.loads(json.dumps(config_to_dict(config)))) == config


@pytest.mark.parametrize(
    "change",
    [
        {"model": "other"},
        {"size": [0, 4]},
        {"size": [4]},
        {"stem": 1.5},
        {"stem": True},
        {"widths": [4]},
        {"strides": []},
        {"levels": 10**6},
        {"base": float("nan")},
        {"activation": "tanh"},
        {"unknown": 1},
    ],
    ids=str,
)
def test_bad_configs_are_refused(change):
    with pytest.raises(InputError):
        config_from_dict(config_to_dict(PRESETS["nerv-s"]) | change)


def test_a_refused_number_is_told_its_rule():
    with pytest.raises(InputError, match="It must be a positive float"):
        dataclasses.replace(PRESETS["nerv-s"], base=0.0)


@pytest.mark.parametrize("wrap", [lambda x: x, Head, lambda x: (x,), lambda x: ()])
def test_heads_of_another_form_are_refused_by_name(wrap):
    class Mine(Representation):
        def heads(self, times):
            return wrap(np.zeros((1, 4, 4, 3)))

    with pytest.raises(InputError, match=r"Mine\.heads must return a tuple"):
        Mine().apply({}, np.zeros(1))

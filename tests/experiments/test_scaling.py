import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import lax

from experiments.benchmark.__main__ import BENCHMARKS
from experiments.common.flops import product_flops
from experiments.scaling.gpu_programs import count_launches
from jaxnerv.layers.convolution import convolve
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.memory import within_memory
from jaxnerv.models import NeRVConfig

ROOT = Path(__file__).parents[2]
MAPS, KERNEL = np.ones((2, 5, 7, 3), np.float32), np.ones((3, 3, 3, 4), np.float32)
FORWARD = 2 * (2 * 5 * 7 * 4) * (3 * 3 * 3)


def plain(maps, kernel):
    return lax.conv_general_dilated(
        maps, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC")
    )


@pytest.mark.parametrize("convolution", [convolve, plain])
def test_a_convolution_and_its_two_gradients_count_three_times(convolution):
    both = jax.value_and_grad(lambda *x: convolution(*x).sum(), (0, 1))
    assert product_flops(jax.make_jaxpr(both)(MAPS, KERNEL)) == 3 * FORWARD


def test_loops_count_for_each_turn():
    looped = jax.make_jaxpr(lambda x: lax.map(jax.checkpoint(lambda row: row @ x[0].T), x))
    assert product_flops(looped(np.ones((6, 4, 5), np.float32))) == 6 * 2 * 4 * 4 * 5


def test_launches_are_counted_for_each_turn_of_a_loop():
    module = """
%fused (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  ROOT %n = f32[] negate(%p)
}
%body (q: (s32[], f32[])) -> (s32[], f32[]) {
  %q = (s32[], /*index=1*/f32[]) parameter(0)
  %a = f32[] fusion(%q), kind=kLoop, calls=%fused
  %b = (f32[2]{0}, u8[0]{0}) custom-call(%a), custom_call_target="__cublas$gemm"
  ROOT %t = (s32[], f32[]) tuple(%a, %b)
}
ENTRY %main (x: f32[]) -> f32[] {
  %w = (s32[], f32[]) while(%x), condition=%c, body=%body, b={"known_trip_count":{"n":"5"}}
  %s = f32[] all-reduce-start(%w), to_apply=%fused
  ROOT %d = f32[] all-reduce-done(%s)
}
"""
    assert count_launches(module) == 5 * 2 + 1
    with pytest.raises(ValueError, match="unknown length"):
        count_launches(module.replace("known_trip_count", "other"))


@pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="needs the cuda12 extra")
def test_the_papers_presets_compile_for_eight_a100s(tmp_path):
    command = [sys.executable, "-m", "experiments.scaling", "--a100", "--gpus", "8", "--json"]
    # The tests' own compiler settings would make another program.
    plain = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    printed = subprocess.check_output([*command, "--out", tmp_path], cwd=ROOT, env=plain)
    rows = json.loads(printed)["rows"]
    assert [x["launches"] <= 5000 and x["memory_gigabytes"] < 24 for x in rows] == [True, True]


def test_a_step_takes_the_shape_that_its_device_holds():
    model = NeRVConfig(size=(64, 64), strides=(8,), widths=(16,), seed_width=2, stem=2, levels=2)
    settings = MetaTrainConfig(model=model, steps=1, frames=32)
    ample, tight, least = (within_memory(settings, x, 2) for x in (1e10, 2e7, 1))
    assert (ample.remat, ample.chunk, least.remat, least.chunk) == (False, None, True, 1)
    assert 1 < tight.chunk < 32
    assert ample.to_dict() == least.to_dict() == settings.to_dict()


def test_the_manuals_full_scale_benchmarks_are_those_that_were_checked():
    page = (ROOT / "docs" / "benchmark.md").read_text("utf-8").split("## At the papers' scale")[1]
    lines = re.findall(r"^jaxnerv benchmark (.*?)(?: --gpus 8)? --out", page, re.MULTILINE)
    assert lines == list(BENCHMARKS.values())

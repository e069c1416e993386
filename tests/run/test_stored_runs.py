"""A run's folder as format version 1 left it. It must go on opening, so never write it anew."""

import shutil
from pathlib import Path

import jax
import numpy as np
import optax

from jaxnerv import learn
from jaxnerv.run.checkpoints import Checkpoints
from jaxnerv.run.folders import saved_config


def test_a_version_1_checkpoint_opens_whole(tmp_path):
    run = shutil.copytree(Path(__file__).parent / "golden" / "v1", tmp_path / "run")
    schedule = optax.constant_schedule(1.0)
    start = learn.init_start({"stem": {"kernel": np.zeros((2, 3), np.float32)}})
    like = learn.init_state(start, learn.meta_optimiser(weights=schedule, rates=schedule))
    step, state = Checkpoints(run / "checkpoints").restore(like)
    assert (step, saved_config(run)) == (7, {"steps": 9})
    # Each stored leaf was filled with its own position.
    assert [np.unique(x).item() for x in jax.tree.leaves(state)] == list(range(13))

"""The job from end to end: train a model, save it, and score it on unseen clips."""

import dataclasses
import json
import logging
from pathlib import Path
from typing import Any

from jaxnerv.cavinr.config import CAVINRTrainConfig
from jaxnerv.cavinr.scoring import score_model
from jaxnerv.cavinr.trained import FORMAT, TrainedModel, save_model
from jaxnerv.cavinr.training import hypernetwork_job
from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.data.datasets import fingerprint
from jaxnerv.models.contract import PyTree, count_values
from jaxnerv.outputs import atomic_output
from jaxnerv.run import driver

_log = logging.getLogger(__name__)


def train_model(
    settings: CAVINRTrainConfig,
    *,
    out: Path,
    options: driver.Options,
    data: Path | None = None,
    unseen: Path | None = None,
) -> dict[str, Any]:
    """Trains or resumes in `out`, and returns the scores that it also writes there."""
    split = driver.clips_for(out, data, unseen)
    learning, held_out = split.training, split.scored
    training, scoring = ClipSet(learning, settings.clip_shape), ClipSet(held_out, whole(settings))
    next(scoring.openings())  # if none can be read, say so before training
    model = settings.model
    sizes = {part: count_values(x) for part, x in model.weight_shapes().items()}
    _log.info(
        f"{model.name} with {sum(sizes.values()):,} parameters and {model.values:,} token values "
        f"for {model.clip_frames} frames of {model.clip_size[0]}x{model.clip_size[1]}; "
        f"{len(learning)} training and {len(held_out)} unseen clips."
    )
    config = settings.to_dict() | {"training_clips": fingerprint(learning)}

    def finish(folder: Path, params: PyTree, run: dict[str, Any]) -> dict[str, Any]:
        trained = TrainedModel(config=model, params=params)
        save_model(folder / FORMAT.file_name, trained)
        results = {
            "settings": config,
            "params": sizes,
            "values": model.values,
            "checksum": trained.checksum,
            **run,
            **score_model(trained, (clip for _, clip in scoring.openings())),
            "unreadable_clips": len(training.unreadable | scoring.unreadable),
        }
        with atomic_output(folder / "results.json") as temporary:
            temporary.write_text(json.dumps(results, indent=1) + "\n")
        return results

    return driver.run(hypernetwork_job(settings, training), out, config, finish, options, split)


def whole(settings: CAVINRTrainConfig) -> ClipShape:
    """The clips that are scored: as many of the model's, side by side, as fit in the view."""
    shape = settings.clip_shape
    (across, down), (width, height) = shape.view or shape.size, shape.size
    size = across - across % width, down - down % height
    return dataclasses.replace(shape, size=size, view=None)

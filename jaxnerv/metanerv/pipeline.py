"""The main job from end to end: learn a start, save it, and score it on unseen clips."""

import logging
from pathlib import Path
from typing import Any

from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import fingerprint
from jaxnerv.learn import Start
from jaxnerv.metanerv.comparison import compare_starts
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.figures import write_report
from jaxnerv.metanerv.starts import START_FILE, LearnedStart, save_start
from jaxnerv.metanerv.training import meta_job
from jaxnerv.metanerv.whole import VideoFitter
from jaxnerv.run import driver

_log = logging.getLogger(__name__)


def meta_train(
    settings: MetaTrainConfig,
    *,
    out: Path,
    options: driver.Options,
    data: Path | None = None,
    unseen: Path | None = None,
) -> dict[str, Any]:
    """Trains or resumes in `out`, and returns the scores that it also writes there."""
    split = driver.clips_for(out, data, unseen)
    train_paths, unseen_paths = split.training, split.scored
    training = ClipSet(train_paths, settings.clip_shape)
    scoring = ClipSet(unseen_paths, settings.scored_shape)
    next(scoring.openings())  # if none can be read, say so before training
    params = settings.learned_params()
    _log.info(
        "%s with %s parameters on %d frames of %dx%d; %d training and %d unseen %s.",
        *(settings.model.name, f"{params:,}", settings.frames, *settings.model.size),
        *(len(train_paths), len(unseen_paths), "clips" if data else "sample clips"),
    )
    config = settings.to_dict() | {"training_clips": fingerprint(train_paths)}

    def finish(folder: Path, start: Start, run: dict[str, Any]) -> dict[str, Any]:
        learned = LearnedStart(
            start=start,
            model=settings.model,
            loss=settings.inner_loss,
            frames=settings.frames,
            frame_stride=settings.frame_stride,
        )
        save_start(folder / START_FILE, learned)
        scores, example = _scores(learned, scoring, settings.chunk)
        results = {
            "settings": config,
            "params": params,
            **run,
            "unreadable_clips": len(training.unreadable | scoring.unreadable),
            **scores,
        }
        write_report(folder, results, example)
        return results

    return driver.run(meta_job(settings, training), out, config, finish, options, split)


def _scores(learned: LearnedStart, clips: ClipSet, chunk: int | None) -> tuple[dict[str, Any], Any]:
    if not learned.is_general:
        return compare_starts(learned, clips.openings(), count=len(clips.paths), chunk=chunk)
    fitter = VideoFitter(learned=learned, compares=True)
    for path, frames in clips.openings():
        list(fitter.fit(path.name, frames, clips.shape.size))
    return fitter.results(), fitter.example

"""The papers' way: fit a network to the frames, then prune, quantise and store its weights."""

import dataclasses
import logging
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.fit.training import Fit, MetaStart, fit_frames, new_fit, segment_key
from jaxnerv.format import records
from jaxnerv.format.header import Header
from jaxnerv.learn.recipes import FROM_RANDOM, FROM_START
from jaxnerv.metanerv.memory import chunk_for
from jaxnerv.metanerv.starts import load_start
from jaxnerv.methods import planning
from jaxnerv.methods.contract import Decoder, Method, Plan, Request, SegmentRun, Weights
from jaxnerv.methods.decoder import NetworkDecoder
from jaxnerv.methods.options import NO_START, Compression, EncodeOptions
from jaxnerv.methods.weights.compression import Compressor
from jaxnerv.models.contract import PyTree
from jaxnerv.models.table import preset_or_given

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WeightsPlan(planning.NetworkPlan):
    compressor: ClassVar[type[Compressor]] = Compressor

    compression: Compression
    start: MetaStart | None = None

    def encode_segment(self, frames: np.ndarray, run: SegmentRun) -> bytes:
        config, recipe, training = self.config, self.recipe, self.request.options.training
        key = segment_key(training.seed, run.index)
        visible = np.arange(len(frames)) % training.fit_every == 0
        fit = run.saved_fit(lambda: new_fit(key, config, recipe))
        if not fit:
            params = self.first_params(frames, lambda x: run.report(None if self.epochs else x))
            fit = self.first_fit(key, params)
        fitted = fit_frames(
            key,
            config,
            frames,
            budget=run.budget(steps=self.epochs * int(visible.sum()), done=fit.done if fit else 0),
            recipe=recipe,
            start=fit or self.start,
            stages=self.compressor(self.compression).stages(
                target_bytes=self.target_bytes(len(frames))
            ),
            observe=run.observe,
            capacity=self.header.lengths[0],
            visible=visible,
        )
        return records.pack(fitted.quantised())

    def first_fit(self, key: Array, params: PyTree) -> Fit | None:
        """None leaves the beginning to `fit_frames`."""
        return new_fit(key, self.config, self.recipe, params) if params else None

    def identity(self) -> tuple[str, bytes]:
        tensors = jax.tree.leaves(self.start and self.start.start)
        return super().identity()[0], b"".join(x.tobytes() for x in tensors)

    def for_task(self) -> Self:
        return self


class WeightsMethod(Method):
    unused: ClassVar[dict[str, str]] = {
        "weights": "--weights is for --model cavinr, grid or predictive. Use one, or leave it out.",
        "quality": "--quality is for --model grid or predictive. Use one, or --bpp.",
    }

    def volunteers(self, options: EncodeOptions) -> bool:
        return options.choice.weights is None and (
            options.choice.init != NO_START or options.compression != Compression()
        )

    def plan(self, request: Request) -> Plan:
        choice, start, owner = request.options.choice, None, "This model"
        model = given = preset_or_given(choice.model)
        if choice.init is not None and choice.init != NO_START:
            learned, owner = load_start(choice.init), f"The start {choice.init}"
            if learned.is_general:
                raise InputError(
                    f"{owner} fits a video but makes no .nerv. Leave out --init, or use "
                    "`jaxnerv adapt VIDEO --init general --save OUT`."
                )
            if model not in (None, learned.model.name, learned.model):
                raise InputError(f"{owner} brings its own model. Leave out --model.")
            chunk = chunk_for(learned.model, learned.loss, frames=learned.frames)
            given = learned.model
            start = MetaStart(learned.start, learned.loss, learned.frames, chunk)
        lengths = planning.segment_lengths(request, planning.longest_segment(request))
        config = planning.fixed_config(given, request, owner)
        plan = WeightsPlan.of(
            request,
            config or planning.solved_config(model or "nerv", request, lengths),
            lengths,
            recipe=FROM_START if start else FROM_RANDOM,
            compression=request.options.compression,
            start=start,
        )
        if request.options.compression.code_bits and not plan.header.codes:
            _log.warning("%s stores no codes, so --code-bits changes nothing.", plan.header.name)
        return plan

    def decoder(self, header: Header, weights: Weights) -> Decoder:
        return NetworkDecoder(header)

"""Fits HiNeRV patch by patch, then prunes, quantises and stores it as its authors do."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.fit.training import Fit, new_fit
from jaxnerv.format.header import AXIS_STEPS
from jaxnerv.format.layout import layout_of
from jaxnerv.learn.patches import HINERV_BRIEF, HINERV_PAPER
from jaxnerv.methods import planning
from jaxnerv.methods.contract import Plan, Request
from jaxnerv.methods.hinerv.compression import HiNeRVCompressor, grids_of, prunable
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.weights.method import WeightsMethod, WeightsPlan
from jaxnerv.models.contract import ModelConfig, PyTree, count_values
from jaxnerv.models.hinerv import HiNeRVConfig
from jaxnerv.models.table import preset_or_given

_BITS_PER_VALUE = 5.0  # what --bpp plans for: about what six bits come to, once coded


@dataclasses.dataclass(frozen=True, kw_only=True)
class HiNeRVPlan(WeightsPlan):
    requires = (AXIS_STEPS,)
    compressor = HiNeRVCompressor

    def first_fit(self, key: Array, params: PyTree) -> Fit:
        """With grids of the shapes that they will have, so that one program serves all phases."""
        fit = new_fit(key, self.config, self.recipe, params)
        grids = grids_of(jax.device_get(fit.state.params), bits=8)
        return fit._replace(constraints=fit.constraints._replace(weight_grids=grids))

    def for_task(self) -> Self:
        """A task neither prunes nor rounds."""
        recipe: Any = self.recipe
        return dataclasses.replace(self, recipe=dataclasses.replace(recipe, pruning=1, rounding=1))


class HiNeRVMethod(WeightsMethod):
    unused: ClassVar = WeightsMethod.unused | {
        "init": "hinerv has no learned start. Leave out --init.",
        "code_bits": "hinerv stores no codes. Leave out --code-bits.",
        "per_channel": "hinerv chooses its own channels for its steps. Leave out --per-channel.",
    }

    def volunteers(self, options: EncodeOptions) -> bool:
        return False

    def plan(self, request: Request) -> Plan:
        choice, _, training, compression = request.options
        fixed = planning.fixed_config(preset_or_given(choice.model), request)
        longest = planning.longest_segment(request)
        if fixed and not training.segment_frames:  # the authors fit one network to a whole clip
            longest = max(longest, fixed.local_length)
        lengths = planning.segment_lengths(request, longest)
        config = fixed or planning.solved_config(
            HiNeRVConfig.name, request, lengths, bits_per_value=_BITS_PER_VALUE
        )
        check_pruning(config, compression.prune)
        stages = HiNeRVCompressor(compression).stages()
        recipe = dataclasses.replace(
            HINERV_PAPER if fixed else HINERV_BRIEF,
            pruning=stages[0].begins,
            rounding=stages[-1].begins,
        )
        return HiNeRVPlan.of(request, config, lengths, recipe=recipe, compression=compression)


def check_pruning(config: ModelConfig, share: float) -> None:
    weights = layout_of(config).weights
    kernels = jax.tree.map(lambda x, may_go: x if may_go else None, weights, prunable(weights))
    if share >= (most := count_values(kernels) / count_values(weights)):
        raise InputError(
            f"--prune is a share of all of hinerv's parameters, and only {most:.0%} of these can "
            "be pruned. Lower it."
        )

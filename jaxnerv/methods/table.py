"""The methods, by the name of the model that a user asks for or a file holds."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.methods.contract import Method, Plan, Request
from jaxnerv.methods.grid.method import GridMethod
from jaxnerv.methods.hinerv.method import HiNeRVMethod
from jaxnerv.methods.predictive.method import PredictiveMethod
from jaxnerv.methods.tokens.method import TokensMethod
from jaxnerv.methods.weights.method import WeightsMethod
from jaxnerv.models.table import preset_or_given

# Where no model is named, those that volunteer are tried in this order.
METHODS: dict[str, Method] = {
    "cavinr": TokensMethod(),
    "predictive": PredictiveMethod(),
    "grid": GridMethod(),
    "nerv": WeightsMethod(),
    "hinerv": HiNeRVMethod(),
}


def method_of(model: Any) -> Method:
    """For a name or a config. Every model without a method of its own is stored as NeRV is."""
    return METHODS.get(str(getattr(preset_or_given(model), "name", model)), METHODS["nerv"])


def planners(request: Request) -> list[Callable[[], Plan]]:
    """One for each method that uses all the options given: the best first, the plainest last."""
    options, given = request.options, request.options.given()
    methods = [x for x in METHODS.values() if x.volunteers(options)]
    if options.choice.model is not None:
        methods = [method_of(options.choice.model)]
    if able := [x for x in methods if x.unused.keys().isdisjoint(given)]:
        return [partial(x.plan, request) for x in able]
    raise InputError(next(why for name, why in methods[0].unused.items() if name in given))

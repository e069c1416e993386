"""The recipes by name."""

from jaxnerv.learn import patches, recipes

RECIPES: dict[str, recipes.Recipe] = {
    "nerv": recipes.NERV_PAPER,
    "hnerv": recipes.HNERV_PAPER,
    "dnerv": recipes.DNERV_PAPER,
    "dnerv-adan": recipes.DNERV_ADAN,
    "hinerv": patches.HINERV_PAPER,
    "muon": recipes.FROM_RANDOM,
    "hinerv-muon": patches.HINERV_BRIEF,
}
"""The papers' recipes and ours, by the names that `jaxnerv benchmark --recipe` takes.

Examples:
    >>> learn.RECIPES["nerv"].rate
    0.0005
"""

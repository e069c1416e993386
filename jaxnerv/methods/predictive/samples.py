"""The few frames of a group that are coded to estimate the size and quality of all."""

import math
from collections.abc import Sequence

from jaxnerv.methods.predictive.syntax import Slot

_PLACES = 3
_LINKS = 2  # with one, sizes come out a tenth too high, since no motion is inherited


def kind_of(slot: Slot) -> float:
    """Frames of one kind have about the same size and quality."""
    if len(slot.references) < 2:
        return 1000 - 500 * len(slot.references)
    return round(math.log2(slot.references[1] - slot.references[0]))


def sample_of(order: Sequence[Slot], *, short: bool) -> list[Slot]:
    """Some frames that nothing copies, spread over the group, with all that they need.

    A `short` sample follows a chain of anchors for a few links only. The frame before those stands
    in as a key frame, so its slot is not one of the order's.
    """
    used = {x for slot in order if len(slot.references) > short for x in slot.references}
    leaves = sorted(x.frame for x in order if x.frame not in used)
    count, most = min(1 + len(order) // 24, _PLACES), _LINKS if short else len(order)
    links = {leaves[len(leaves) * (2 * x + 1) // (2 * count)]: most for x in range(count)}
    links.setdefault(order[0].frame, 0)
    found = []
    for slot in (x for x in reversed(order) if x.frame in links):
        left = links[slot.frame] - (len(slot.references) == 1)
        found.append(slot if left >= 0 else Slot(slot.frame, ()))
        for reference in found[-1].references:
            links[reference] = min(links.get(reference, most), left)
    return found[::-1]

"""Predictive files of random syntax, which reach what an encoder seldom or never writes.

The second decoder is run on values that are made up as it asks for them, and written down.
"""

import collections
import random
from fractions import Fraction
from unittest import mock

import numpy as np

from jaxnerv.format import rans
from jaxnerv.format.container import front_matter
from jaxnerv.format.header import Header, Segment
from jaxnerv.format.range_coder import BitWriter
from jaxnerv.methods.predictive.groups import Group, pack_segment
from jaxnerv.video.timing import Timing
from tests.codec import reference_predictive
from tests.codec import reference_predictive_pictures as pictures
from tests.codec.fixtures import forge

SIZE = (71, 53)
ORDERS = {
    # The "distance" and "middle" values of groups of so many frames.
    1: [0],
    3: [0, 1],
    7: [3, 0, 1, 2, 1],  # 3 2 0 1 6 5 4
}
CHANCES = {"split": 0.6, "edit": 0.35, "edits": 0.95, "mesh": 0.8, "has low": 0.9, "present": 0.85}
SPREADS = {"down": 9, "right": 9, "zone": 2, "low": 40, "base": 3}
WILD_SPREADS = {"down": 4096, "right": 4096, "zone": 20, "low": 200_000, "base": 3}


class Inventor:
    """Stands for both of the second decoder's streams. A wild one goes to each value's limit."""

    def __init__(self, seed, *, order=(), is_wild=False):
        self.random, self.order, self.is_wild = random.Random(seed), iter(order), is_wild
        self.side, self.symbols, self.tables = BitWriter(), [], []
        self.seen = collections.defaultdict(list)
        """By the name of a context, each (its other parts, value)."""

    def note(self, context, value):
        self.seen[context[0]].append((context[1:], value))
        return value

    def bit(self, context):
        value = self.random.random() < CHANCES.get(context[0], 0.6)
        return self.note(context, self.side.bit(context, value))

    def choice(self, context, count):
        return self.note(context, self.side.choice(context, count, self.random.randrange(count)))

    def unsigned(self, context):
        return self.note(context, self.side.unsigned(context, next(self.order)))

    def signed(self, context):
        name = context[0]
        if name == "middle":
            value = next(self.order)
        elif name == "base" and not self.seen[name]:
            value = 50 if self.is_wild else -35
        elif name == "low" and not self.seen[name] and context[1:3] == (0, False):
            value = 1900  # grey, so that little is hidden by clipping
        else:
            spread = (WILD_SPREADS if self.is_wild and self.random.random() < 0.5 else SPREADS)[
                name
            ]
            value = self.random.randint(-spread, spread) * (self.random.random() < 0.8)
        return self.note(context, self.side.signed(context, value))

    def read(self, tables):
        chance, found = self.random.uniform(0.1, 0.8), []
        for table in tables:
            if table < 64:
                found.append(int(self.random.random() < chance))
            else:
                token = min(int(self.random.expovariate(0.1 if self.is_wild else 0.5)), 30)
                found.append(self.note(("token",), token))
        self.symbols += found
        self.tables += list(tables)
        return np.array(found, np.int64)


def invent_group(seed, frames, size=SIZE, *, is_wild=False):
    """The group, and what it holds."""
    weights, _ = reference_predictive.load_weights()
    inventor = Inventor(seed, order=ORDERS[frames], is_wild=is_wild)
    with mock.patch.object(pictures, "remainder_of", wraps=pictures.remainder_of) as spy:
        reference_predictive.read_group(weights, inventor, inventor, frames, size)
    for call in spy.call_args_list:
        for _, damping in call.args[1].values():
            inventor.seen["damping"] += [((), x) for x in np.unique(damping).tolist()]
    symbols, tables = np.array([inventor.symbols, inventor.tables], np.int64)
    lanes = 20 + len(symbols) // 4096
    stream = rans.encode(symbols, weights["entropy/frequencies"], lanes=lanes, tables=tables)
    return Group(frames, inventor.side.finish(), stream), inventor.seen


def file_of(groups, size=SIZE):
    """A .nerv with these groups as its one segment."""
    frames, checksum = sum(x.frames for x in groups), reference_predictive.load_weights()[1]
    header = Header(
        model={"model": "predictive", "size": size, "checksum": checksum},
        weights={},
        codes={},
        timing=Timing.from_durations(np.ones(frames, int), Fraction(1, 25)),
        pixel_aspect=Fraction(1),
        segments=(Segment(frames, 0, 0),),
        requires=("predictive",),
    )
    return forge(front_matter(header), segments=[pack_segment(groups)])

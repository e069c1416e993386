"""Models × videos × sizes under a paper's conditions, and the tables that the field prints."""

from jaxnerv.benchmark.protocols import PROTOCOLS, Protocol
from jaxnerv.benchmark.running import run
from jaxnerv.benchmark.weights import load_weights

__all__ = ["PROTOCOLS", "Protocol", "load_weights", "run"]

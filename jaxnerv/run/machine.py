"""What a file of results says of the machine that made them."""

import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxnerv.run.devices import describe


def describe_machine(devices: list[jax.Device]) -> dict[str, Any]:
    return {
        "hardware": f"{_processor()}, {describe(devices)}",
        "versions": {name: version(name) for name in ("jax", "flax", "optax", "numpy", "av")},
    }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return named[1] if named else platform.processor() or platform.machine()

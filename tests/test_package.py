import ast
import subprocess
import sys
from pathlib import Path

import jaxnerv

PACKAGE = Path(jaxnerv.__file__).parent
PURE = ["errors", "layers", "models", "metrics", "embeddings", "losses", "learn"]
LOWEST_FIRST = [*PURE, "outputs", "video", "run", "metanerv", "cavinr", "codec", "tasks", "cli"]


def test_importing_starts_nothing():
    script = """
import sys, jax
settings = dict(jax.config.values)
import jaxnerv
[getattr(jaxnerv, name) for name in jaxnerv.__all__]
assert all(jax.config.values[name] == value for name, value in settings.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(*sorted({"av", "orbax", "matplotlib", "tensorflow_datasets", "torch"} & set(sys.modules)))
"""
    ran = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        cwd=PACKAGE.parent,
        check=False,
    )
    assert (ran.returncode, ran.stdout.strip()) == (0, ""), ran.stderr


def test_imports_point_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        above = set(LOWEST_FIRST[LOWEST_FIRST.index(part) + 1 :])
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxnerv"):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                upward += [(path.name, name) for name in names if name.split(".")[1] in above]
    assert upward == []

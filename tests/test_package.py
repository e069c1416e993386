import ast
import subprocess
import sys
from pathlib import Path

import jaxnerv

PACKAGE = Path(jaxnerv.__file__).parent
PURE = ["errors", "layers", "models", "metrics", "embeddings", "losses", "learn"]
SHELL_PACKAGES = {"av", "logging", "matplotlib", "orbax", "os", "pathlib", "sys", "time", "tqdm"}
LOWEST_FIRST = [*PURE, "outputs", "video", "data", "run", "format", "fit", "metanerv", "cavinr"]
LOWEST_FIRST += ["methods", "restoration", "codec", "torch_import", "tasks", "benchmark"]
LOWEST_FIRST += ["cli", "notebook"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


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
        for package, name, *_ in (f"{x}.".split(".") for x in imports_of(path)):
            is_shell = part in PURE and package in SHELL_PACKAGES
            if is_shell or package == "experiments" or (package == "jaxnerv" and name in above):
                upward.append((path.name, package, name))
    assert upward == []

import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

# Before any backend starts, so that the pmap tests have devices to spread over.
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 8)

# Most tests' programs are tiny, and optimising them takes far longer than running them.
UNOPTIMISED = "jax_disable_most_optimizations"
QUICK_EMITTERS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def pytest_addoption(parser):
    parser.addoption("--as-users-do", action="store_true", help="keep XLA's default settings")


def pytest_configure(config):
    """Workers, and the commands that tests start, inherit the compiler and share what it made."""
    if hasattr(config, "workerinput"):
        return
    folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="jaxnerv-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    settings = {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    if not config.getoption("as_users_do"):
        settings[UNOPTIMISED] = True
        if jax.__version_info__ < (0, 11):  # a flag that XLA does not know ends the process
            os.environ["XLA_FLAGS"] = f"{QUICK_EMITTERS} {os.environ.get('XLA_FLAGS', '')}"
    for name in settings.keys() & jax.config.values.keys():
        os.environ[name.upper()] = str(settings[name])
        jax.config.update(name, settings[name])


@pytest.fixture(autouse=True)
def optimised_where_marked(request):
    is_marked = request.node.get_closest_marker("optimised") and jax.config.values.get(UNOPTIMISED)
    if is_marked:
        jax.config.update(UNOPTIMISED, False)
    yield
    if is_marked:
        jax.config.update(UNOPTIMISED, True)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout; most clones have none."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs the reference material in ../shared")
    return folder

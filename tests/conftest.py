import gc
import os
import runpy
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import Phase, settings

os.environ["HYBRIDVAR_CACHE"] = ""  # commands that tests start leave nothing in the home folder
MOST_REGIONS = 30_000  # of the 65,530 that a process may map by default

# Most of the tests' time is compilation. All their processes share what is compiled, and XLA does not polish it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    COMPILED = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("HYBRIDVAR_TEST_CACHE", COMPILED.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # The older emitters compile in half the time. XLA aborts on a flag that it has dropped, hence the version.
    older = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
    os.environ.setdefault(
        "XLA_FLAGS", f"--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true{older}"
    )
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores

# No shrinking: every new shape costs a compilation.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=12, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """For tests below the entry points, which otherwise switch to 64 bits themselves."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("HYBRIDVAR_DATA")):
        pytest.skip("HYBRIDVAR_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and checks its exit code."""
    from typer.testing import CliRunner

    from hybridvar.cli import app

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def outside_example(tmp_path_factory):
    """The packaged outside model, prepared."""
    import hybridvar

    folder = tmp_path_factory.mktemp("a folder; with spaces")
    for name in "outside_model.yaml", "drift.py":
        (folder / name).write_text(hybridvar.example(name), "utf-8")
    runpy.run_path(str(folder / "drift.py"))["prepare"](members=3)
    return folder / "outside_model.yaml"


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled function keeps some regions of memory mapped, and XLA crashes once Linux allows no more."""
    yield
    regions = Path("/proc/self/maps")
    if "jax" in sys.modules and regions.exists() and regions.read_bytes().count(b"\n") > MOST_REGIONS:
        sys.modules["jax"].clear_caches()
        gc.collect()

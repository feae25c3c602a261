import os
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

# No shrinking: every new shape costs a compilation.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=12, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """For tests below the entry points, which otherwise switch to 64 bits themselves."""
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

"""The folder of compiled code."""

import os
import subprocess
import sys

from hybridvar.cli.cache import remove_damaged_entries

COMPILING = """
from hybridvar import cli
cli._keep_compiled_code()
import jax
jax.jit(lambda x: x + 1)(1.0)
"""


def test_a_cut_entry_is_compiled_again_without_a_warning(tmp_path):
    def compile_once():
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        environment |= {"HYBRIDVAR_CACHE": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        done = subprocess.run([sys.executable, "-c", COMPILING], env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "compilation cache" not in done.stderr, done.stderr

    compile_once()
    (entry,) = tmp_path.glob("*-cache")
    (tmp_path / "my-cache").write_text("mine")
    remove_damaged_entries(tmp_path)
    cut = entry.stat().st_size // 2
    os.truncate(entry, cut)
    compile_once()
    remove_damaged_entries(tmp_path)
    assert entry.stat().st_size > cut
    assert (tmp_path / "my-cache").exists()

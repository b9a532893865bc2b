"""The program as a process: what it imports, caches and refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest

from bscc_models.cli import run
from bscc_models.cli.app import COMMANDS


def python(code, *arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=inherited | environment)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command, capsys):
    command = command.replace("_", "-")
    assert run([command, "--help"]) == 0
    assert f"bscc {command} " in capsys.readouterr().out.partition("Example")[2]


def test_help_imports_nothing_heavy():
    code = "import sys, bscc_models.cli as cli; cli.run(['--help']); print(*sys.modules)"
    loaded = set(python(code).stdout.split())
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "jax", "sklearn", "matplotlib", "pydantic"}


@pytest.mark.slow
def test_importing_every_module_changes_no_jax_setting():
    code = """
import importlib, os, pkgutil, jax, bscc_models, samplers
before = dict(jax.config.values)
for package in (bscc_models, samplers):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
changed = {name for name in before if before[name] != jax.config.values[name]}
print(changed, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
"""
    done = python(code)
    assert done.stdout == "set() None\n", done.stderr


@pytest.mark.slow
def test_the_program_keeps_compiled_code_between_runs(tmp_path):
    code = """
from bscc_models.cli import app
app.run = lambda _: print(__import__("jax").jit(lambda x: x + 1)(1))
app.main()
"""
    assert python(code, XDG_CACHE_HOME=str(tmp_path)).stdout == "2\n"
    assert list((tmp_path / "bscc-models" / "jax").iterdir())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_an_oversized_job_is_refused_under_a_memory_cap(tmp_path):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(100_000, 2)))
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from bscc_models.cli import main
main()
"""
    arguments = ["cluster", tmp_path / "rows.npy", "--graph", "complete", "--out", tmp_path / "out"]
    done = python(code, *arguments, XDG_CACHE_HOME=str(tmp_path), OPENBLAS_NUM_THREADS="1")
    assert done.returncode == 2
    assert "100,000 nodes needs about 240.0 GB" in done.stderr

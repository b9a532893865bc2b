"""Record what a release promises, in tests/fixtures/released/.

Run this file by its path, with the release's checkout first on ``PYTHONPATH``.
"""

import inspect
import io
import json
import pickle
import pkgutil
import re
import runpy
import tempfile
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from typer.main import get_command

import bscc_models
import samplers
from bscc_models.cli.app import build_app

FOLDER = Path(__file__).parents[1] / "fixtures" / "released"
ROOT = Path(bscc_models.__file__).parents[1]  # of the release


def arguments(function):
    """Return a signature as text: "a", "b=" for an optional one, and "*" before keywords."""
    names = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            names.append(name + "=" * (parameter.default is not parameter.empty))
    return " ".join(names)


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith(("bscc_models", "samplers"))


def interface():
    """Return every module's names, the signatures of the public ones, and each command's flags.

    A name is public if a package exports it, or the manual or a notebook imports or cites it.
    """
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    cited = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`|import [\w, ]+", text))))
    modules, signatures = {}, {}
    for package in (bscc_models, samplers):
        found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for module in [package, *(import_module(info.name) for info in found)]:
            path, exported = module.__name__, getattr(module, "__all__", [])
            own = [
                name
                for name, value in vars(module).items()
                if name[0] != "_" and callable(value) and getattr(value, "__module__", 0) == path
            ]
            modules[path] = " ".join(sorted({*own, *exported}))
            mentioned = path in text or path.startswith("bscc_models.studies.")
            for name in sorted({*exported, *(cited.intersection(own) if mentioned else ())}):
                signatures |= _signatures(f"{path}:{name}", getattr(module, name))
    flags = {
        name: " ".join(o for p in command.params for o in (*p.opts, *p.secondary_opts) if "-" in o)
        for name, command in get_command(build_app()).commands.items()
    }
    return {"modules": modules, "signatures": signatures, "flags": flags}


def _signatures(path, value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return {path: None}
    found = {path: arguments(value)}
    for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
        if name[0] != "_" and is_ours(getattr(member, "fget", member)):
            found[f"{path}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    return found


def write_models(path):
    fits = runpy.run_path(str(Path(__file__).with_name("fits.py")))
    text = fits["make_table"]().to_csv()
    table = pd.read_csv(io.StringIO(text), index_col=0)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("table.csv", text)
        archive.writestr("libraries.json", json.dumps({"pandas": pd.__version__}))
        for config in sorted(ROOT.glob("configs/*.toml")):
            archive.writestr(config.name, config.read_bytes())
        for name, (model, *data) in fits["recipes"](table).items():
            archive.writestr(f"{name}.unfitted.pickle", pickle.dumps(model))
            fits["fit"](model, *data)
            with tempfile.TemporaryDirectory() as folder:
                archive.writestr(f"{name}.nc", model.save(f"{folder}/model.nc").read_bytes())
            archive.writestr(f"{name}.pickle", pickle.dumps(model))
            with archive.open(f"{name}.npz", "w") as file:
                np.savez(file, **fits["attributes"](model), **fits["answers"](model, data[0]))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    version = bscc_models.__version__
    (FOLDER / f"{version}.json").write_text(json.dumps(interface(), indent=0) + "\n")
    write_models(FOLDER / f"{version}.zip")

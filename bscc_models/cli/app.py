"""The list of commands, and the translation of errors into exit statuses."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from bscc_models import __version__
from bscc_models.cli.messages import printable, relaying_warnings, say
from bscc_models.cli.options import with_option_groups
from bscc_models.errors import InputError, PartlyReplacedError
from samplers.limits import confine_libraries

# Each command is the function of that name in the module of that name.
COMMANDS = (
    "cluster",
    "regress",
    "denoise",
    "segment",
    "predict",
    "price",
    "report",
    "sample_more",
    "run",
    "check_device",
)
_MODULES = {"run": "batch"}  # a module called run would hide this package's function

DONE, FAILED, BAD_INPUT = 0, 1, 2
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # imports make a million, and hardly any garbage


def main() -> None:
    """Run the command line as a program."""
    _use_compilation_cache()
    confine_libraries()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so as to clean up
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = run(sys.argv[1:])
    except Exception:  # a traceback may quote a name from the user's file
        print(printable(traceback.format_exc()), end="", file=sys.stderr)
        status = FAILED
    gc.freeze()  # exiting would search every loaded library for garbage
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command in this process and return its exit status."""
    try:
        with relaying_warnings():
            build_app()(_spread_lists(arguments), prog_name="bscc")
    except SystemExit as done:
        return int(done.code or DONE)
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except (FloatingPointError, PartlyReplacedError) as error:
        return _fail(error, FAILED)
    except MemoryError:
        return _fail("The job ran out of memory. Use fewer rows, columns or draws.", FAILED)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return _fail(f"{error.strerror or error}{where}. No result was changed.", FAILED)
    return DONE


def build_app() -> typer.Typer:
    """Gather the commands."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_program)
    for name in COMMANDS:
        module = import_module(f"{__package__}.{_MODULES.get(name, name)}")
        app.command(name.replace("_", "-"))(with_option_groups(getattr(module, name)))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bscc-models {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Clusters, regions and segments with honest uncertainty.

    \b
    Example:
      bscc cluster samples.csv --out results
    """


def _fail(message: object, status: int) -> int:
    say("error", message)
    return status


def _spread_lists(arguments: Sequence[str]) -> list[str]:
    """Turn ``--ignore a b`` into ``--ignore a --ignore b``. A file's name ends the list."""
    spread: list[str] = []
    for word in map(str, arguments):
        is_listing = spread[-2:-1] in (["--ignore"], ["--categorical"])
        if is_listing and not word.startswith("-") and not os.path.isfile(word):
            spread.append(spread[-2])
        spread.append(word)
    return spread


def _use_compilation_cache() -> None:
    """Keep compiled programs between runs. JAX reads these variables when it is imported."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = Path(home or os.path.expanduser("~/.cache")) / "bscc-models" / "jax"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:  # a read-only home only costs time
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

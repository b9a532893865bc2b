"""What the command line says on standard error."""

import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bscc_models.errors import InputWarning, ModelWarning

# The library's messages name its arguments; here the options take their place.
_SPELLINGS = {
    r"num_(chains|warmup|samples)": r"--num-\1",
    r"(method|family|formulation|prior)='(\w+)'": r"--\1 \2",
    r"n_clusters=(\d+)": r"--clusters \1",
    r"random_state": "--seed",
    r"sample_more\(\)": "`bscc sample-more DIR`",
    r"sweep='scalar'": "--sweep scalar",
    r"Pass standardize=True": "Leave out --no-standardize",
}
# ASCII's and Latin-1's controls, and the marks that reverse the direction of text.
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


@contextmanager
def relaying_warnings(seen: dict[str, type[Warning]] | None = None) -> Iterator[None]:
    """Print each warning of the block once, without its source line, and add it to ``seen``."""
    shown = {} if seen is None else seen

    def relay(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if str(message) not in shown:
            shown[str(message)] = category
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = relay  # type: ignore[assignment]
        yield


@contextmanager
def relaying_notes(hear: Callable[[str], None]) -> Iterator[None]:
    """Hand on what the samplers log in the block."""

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            hear(record.getMessage())

    logging.getLogger("samplers").addHandler(relay := Relay())
    try:
        yield
    finally:
        logging.getLogger("samplers").removeHandler(relay)


def show_notes(notes: Iterable[str]) -> None:
    """Print the reader's notes."""
    for note in notes:
        say("note", note)


def say(kind: str, message: object) -> None:
    """Print a note, a warning or an error."""
    text = str(message)
    for argument, option in _SPELLINGS.items():
        text = re.sub(rf"(?<![\w'/]){argument}(?![\w/])", option, text)
    print(printable(f"{kind}: {text}"), file=sys.stderr)


def show(result: str) -> None:
    """Print a command's result."""
    print(printable(result))


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey, except the ends of lines."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)

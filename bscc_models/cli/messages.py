"""What the command line says on standard error."""

import re
import sys
from collections.abc import Iterable

# The library's messages name its arguments; here the options take their place.
_SPELLINGS = {
    r"num_(chains|warmup|samples)": r"--num-\1",
    r"(method|family|formulation|prior)='(\w+)'": r"--\1 \2",
    r"n_clusters=(\d+)": r"--clusters \1",
    r"random_state": "--seed",
    r"Pass standardize=True": "Leave out --no-standardize",
}


def show_notes(notes: Iterable[str]) -> None:
    """Print the reader's notes."""
    for note in notes:
        say("note", note)


def say(kind: str, message: object) -> None:
    """Print a note, a warning or an error."""
    text = str(message)
    for argument, option in _SPELLINGS.items():
        text = re.sub(rf"(?<![\w'/]){argument}(?![\w/])", option, text)
    print(f"{kind}: {text}", file=sys.stderr)

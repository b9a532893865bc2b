"""Small pieces of English for messages and reports."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


def listing(items: Iterable[Any], limit: int = 5, quote: bool = True) -> str:
    """Join items as in ``'a', 'b' and 3 more``."""
    everything = list(items)
    words = [repr(str(item)) if quote else str(item) for item in everything[:limit]]
    if len(everything) > limit:
        words.append(f"{len(everything) - limit:,} more")
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return ``1 row`` or ``1,200 rows``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """Return `` Did you mean 'x'?`` if one of the choices is close to the word, else nothing."""
    close = get_close_matches(str(word), [str(choice) for choice in choices], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""

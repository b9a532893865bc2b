"""From a path to bytes, and from bytes to text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from bscc_models.errors import InputError
from bscc_models.tables.archives import TEXT_COST, unpack
from bscc_models.validation import check_memory

_LINE_COST = 250  # bytes of memory for the objects that hold one line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gbk", "big5"]
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x00\x1a]|\x1b\\[[0-9;]*m")


def read_bytes(path: Path) -> tuple[bytes, str]:
    """Return a file's content, decompressed, and the suffix that says its format."""
    try:
        check_memory(2 * path.stat().st_size, f"Reading {path}", "Use fewer rows or columns.")
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with naming(path):
        data, suffix = unpack(data, path)
    if not data or data.isspace():
        raise InputError(f"{path} is empty.")
    return data, suffix


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any `InputError` that lacks it."""
    try:
        yield
    except InputError as error:
        if path.name in str(error):
            raise
        raise InputError(f"{path.name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(
            f"{path.name}: Reading it went past the limit on memory. Use fewer rows or columns."
        ) from None


@contextmanager
def naming_damage() -> Iterator[None]:
    """Turn a reader's failure into an `InputError`; each library has its own for a bad file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"The file is damaged or cannot be read safely: {error}") from error


def check_encoding(encoding: str) -> str:
    """Return the name of a text encoding, if it is one."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no known encoding. Try --encoding cp1252.") from None
    return encoding


def declares_encoding(data: bytes) -> bool:
    """Whether text shows its own encoding, by a byte-order mark or by being valid UTF-8."""
    try:
        return data.startswith(tuple(mark for mark, _ in _MARKS)) or "\0" not in data.decode()
    except UnicodeDecodeError:
        return False


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return text with Unix line ends, composed accents and no invisible marks."""
    check_memory(
        TEXT_COST * len(data) + _LINE_COST * max(data.count(b"\n"), data.count(b"\r")),
        "This much text is over the limit: reading it",
        "Use less of it, or save a table as .npy or .parquet, which are read with less overhead.",
    )
    encoding = check_encoding(encoding or find_encoding(data, notes))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise InputError(
            f"Line {line} is not valid {encoding} text. Save the file as UTF-8, or name its "
            "encoding with --encoding."
        ) from None
    text = _INVISIBLE.sub("", re.sub(r"\r+\n|\r", "\n", text))
    return unicodedata.normalize("NFC", text)


def optional_import(module: str, extra: str) -> ModuleType:
    """Import a library that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs {module.partition('.')[0]}. Install bscc-models with its "
            f"{extra} extra: pip install '.[{extra}]' in its checkout."
        ) from None


def find_encoding(data: bytes, notes: list[str]) -> str:
    """Tell UTF-8, UTF-16, UTF-32 and Windows-1252 apart, and refuse what is none of them."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    controls = re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0") or head)
    if len(controls) > max(2, len(head) / 50):
        raise InputError("This is not text, nor a format that bscc reads. Export it as CSV.")
    lenient = data.decode("utf-8", "replace")
    broken = lenient.count("\ufffd") - data.count("\ufffd".encode())
    foreign = len(lenient) - len(lenient.encode("ascii", "ignore"))
    if broken <= foreign / 2:  # UTF-8, at worst with stray bytes that `decode` will point at
        return "utf-8"
    # Western text has accents here and there; other scripts give long runs of high bytes.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        words = re.findall(rb"[\x80-\xff][\x40-\xff ]*", data[:1_000_000])
        guess = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        hint = f" (perhaps {guess.encoding})" if guess else ""
        raise InputError(f"The text is neither UTF-8 nor Windows-1252. Name its --encoding{hint}.")
    notes.append("The file is not UTF-8 and was read as Windows-1252 (--encoding names another).")
    return "cp1252"

"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from types import ModuleType

from bscc_models._wording import listing
from bscc_models.errors import InputError

_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_ARCHIVE_SUFFIXES = {".gz", ".bz2", ".xz", ".zip"}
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
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    name = Path(path.stem) if path.suffix.lower() in _ARCHIVE_SUFFIXES else path
    try:
        for magic, module in _COMPRESSED.items():
            if data.startswith(magic):
                data = module.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            data, name = _unzip(data, path)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from None
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data, name.suffix.lower()


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return text with Unix line ends, composed accents and no invisible marks."""
    encoding = encoding or _find_encoding(data, notes)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Try --encoding cp1252.") from None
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


def _unzip(data: bytes, path: Path) -> tuple[bytes, Path]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if n[-1] != "/" and not n.startswith("__MACOSX")]
        if "xl/workbook.xml" in names:
            return data, path.with_suffix(".xlsx")
        if len(names) != 1:
            raise InputError(f"{path} is an archive of {listing(names)}. Unpack the one you mean.")
        return archive.read(names[0]), Path(names[0])


def _find_encoding(data: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > max(2, len(head) / 50):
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

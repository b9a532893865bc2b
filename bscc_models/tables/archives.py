"""Compressed files and archives, unpacked only as far as memory allows."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

from bscc_models._memory import available_memory, format_bytes
from bscc_models._wording import listing
from bscc_models.errors import InputError

ZIP, PARQUET, NPY, SQLITE = b"PK\x03\x04", b"PAR1", b"\x93NUMPY", b"SQLite format 3\0"
SHAPES, OLD_EXCEL = b"\0\0\x27\x0a", b"\xd0\xcf\x11\xe0"
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".bzip2", ".xz")

# Bytes of memory that reading takes for each byte of a file. Every cell of text is a Python
# string for a while.
TEXT_COST, _WORKBOOK_COST, _BINARY_COST = 15, 8, 4

_STREAMS = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2, rb"\xfd7zXZ": lzma}
_UNSUPPORTED = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_MOST_LAYERS = 4
_CHUNK = 1 << 22


def unpack(data: bytes, name: PurePath) -> tuple[bytes, str]:
    """Remove every layer of compression, and return the content with the suffix of its format.

    A workbook and a zipped shapefile stay archives, and get the suffixes .xlsx and .shp.
    """
    for _ in range(_MOST_LAYERS + 1):
        while name.suffix.lower() in COMPRESSED_SUFFIXES:
            name = PurePath(name.stem)
        with _naming_damage():
            if codec := next((c for magic, c in _STREAMS.items() if re.match(magic, data)), None):
                data = _read_within_limit(codec.open(io.BytesIO(data)))
            elif data.startswith(ZIP):
                archive = zipfile.ZipFile(io.BytesIO(data))
                if suffix := _compound_format(archive):
                    return data, suffix
                name = PurePath(member := _only(_files(archive.namelist())))
                data = _read_within_limit(archive.open(member))
            elif data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
                with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
                    name = PurePath(member := _only(_files([m.name for m in tar if m.isfile()])))
                    data = _read_within_limit(tar.extractfile(member))
            elif kind := next((k for m, k in _UNSUPPORTED.items() if data.startswith(m)), None):
                raise InputError(f"This is a {kind} archive. Unpack it, or use gzip or zip.")
            else:
                return data, name.suffix.lower()
    raise InputError(f"The file is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def zipped_shapefile(data: bytes) -> dict[str, bytes]:
    """Return the files of the one shapefile in a zip archive, by suffix."""
    with _naming_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = {name: PurePath(name.lower()) for name in _files(archive.namelist())}
        shapes = names[_only([name for name in names if names[name].suffix == ".shp"])]
        return {
            path.suffix: _read_within_limit(archive.open(name))
            for name, path in names.items()
            if path.with_suffix(".shp") == shapes
        }


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(
            f"The archive is cut short, damaged or encrypted ({error}). Copy it again."
        ) from None


def _files(names: list[str]) -> list[str]:
    """Leave out folders, and the notes that macOS adds to an archive."""
    return [name for name in names if not re.search(r"/$|^__MACOSX|(^|/)\.(_|DS_Store)", name)]


def _only(names: list[str]) -> str:
    if len(names) != 1:
        raise InputError(
            f"This is an archive of {listing(names) or 'nothing'}. Unpack the one you mean."
        )
    return names[0]


def _compound_format(archive: zipfile.ZipFile) -> str | None:
    """Return the suffix of a format that consists of several zipped files, if this is one."""
    names = _files(archive.namelist())
    if "xl/workbook.xml" in names:
        # zipfile reads no further than the declared sizes, so they cannot be too small.
        size = sum(m.file_size for m in archive.infolist() if "/media/" not in m.filename)
        if size > (limit := available_memory() / _WORKBOOK_COST):
            raise _too_large(limit, _WORKBOOK_COST)
        return ".xlsx"
    if "content.xml" in names and "mimetype" in names:
        raise InputError("This is an OpenDocument file. Save it as .xlsx or CSV.")
    return ".shp" if any(name.lower().endswith(".shp") for name in names) else None


def _read_within_limit(stream: Any) -> bytes:
    """Read a stream whose length is unknown, and stop as soon as it is too long to be used."""
    with stream:
        chunks = [stream.read(_CHUNK)]
        is_binary = chunks[0].startswith((ZIP, PARQUET, NPY, SQLITE, SHAPES))
        cost = _BINARY_COST if is_binary else TEXT_COST
        limit, size = available_memory() / cost, len(chunks[0])
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            if (size := size + len(chunk)) > limit:
                raise _too_large(limit, cost)
    return b"".join(chunks)


def _too_large(limit: float, cost: int) -> InputError:
    return InputError(
        f"The file unpacks to more than the limit of {format_bytes(limit)}, which is 1/{cost} of "
        "the memory available. Use fewer rows or columns, or a machine with more memory."
    )

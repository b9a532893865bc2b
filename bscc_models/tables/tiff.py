"""TIFF files that hold measurements: any depth and number of bands, with their missing pixels."""

import io
import re
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from bscc_models.errors import InputError

_ORIENTATION, _METADATA, _NO_DATA = 274, 42112, 42113
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)  # GeoTIFF's place on the earth
_OPACITY = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class Tiff:
    """The one image of a file. Overviews are passed over, and a mask marks missing pixels."""

    def __init__(self, data: bytes) -> None:
        pages: list[Any] = list(tifffile.TiffFile(io.BytesIO(data)).pages)
        whole = [page for page in pages if not page.is_reduced]
        self._masks = [page for page in whole if page.is_mask]
        images = [page for page in whole if not page.is_mask]
        if not images or images[0].dtype is None or images[0].dtype.kind == "c":
            raise InputError("The TIFF is damaged, or holds no real numbers. Save it anew.")
        self._page = page = images[0]
        self.is_stack = len(images) > 1 or page.imagedepth > 1
        self.width, self.height, self.n_bands = (
            page.imagewidth,
            page.imagelength,
            page.samplesperpixel,
        )
        self.is_colour = page.photometric == PHOTOMETRIC.RGB
        # Palettes, inks and the like are codes for colours, which Pillow works out.
        self.holds_values = self.is_colour or page.photometric == PHOTOMETRIC.MINISBLACK
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            self.holds_values = page.dtype not in (np.bool_, np.uint8)

    def place(self) -> tuple[tuple, ...]:
        """Return the tags that put the image on a map, as `tiff_bytes` takes them."""
        tags = (self._page.tags[code] for code in _GEO_TAGS if code in self._page.tags)
        return tuple((tag.code, int(tag.dtype), tag.count, tag.value, True) for tag in tags)

    def read(self, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the (rows, columns, bands) values but for opacity, and which are present."""
        page = self._page
        pixels = page.asarray(squeeze=False)[:, 0].transpose(1, 2, 0, 3)
        pixels = pixels.reshape(self.height, self.width, -1)
        pixels = pixels.astype(np.uint8) * 255 if pixels.dtype == bool else pixels
        extra = [None] * (self.n_bands - len(page.extrasamples)) + list(page.extrasamples)
        opacity = np.array([kind in _OPACITY for kind in extra])
        present = (pixels[..., opacity] != 0).all(axis=2, keepdims=True)
        for mask in self._masks:
            present &= mask.asarray().reshape(self.height, self.width, -1)[..., :1] != 0
        pixels = pixels[..., ~opacity]
        present = np.broadcast_to(present, pixels.shape)
        if (text := page.tags.valueof(_NO_DATA)) is not None:
            with np.errstate(over="ignore"):
                code = np.array(text.strip("\0 "), float).astype(
                    pixels.dtype if pixels.dtype.kind == "f" else float
                )
            present = present & (pixels != code)
            notes.append(f"Pixels with the file's no-data value, {code:g}, are missing.")
        if re.search(r'role="(scale|offset)"', page.tags.valueof(_METADATA) or ""):
            notes.append("The file names a scale or an offset. Its values are fitted as stored.")
        turn = page.tags.valueof(_ORIENTATION, 1)
        return _upright(pixels, turn), _upright(present, turn)


def tiff_bytes(pixels: np.ndarray, is_colour: bool, place: tuple[tuple, ...]) -> bytes:
    """Write (rows, columns, bands) values."""
    bands = pixels.shape[2]
    tifffile.imwrite(
        file := io.BytesIO(),
        pixels if bands > 1 else pixels[..., 0],
        photometric="rgb" if is_colour else "minisblack",
        planarconfig="contig" if bands > 1 else None,
        extrasamples=[EXTRASAMPLE.UNSPECIFIED] * (bands - (3 if is_colour else 1)) or None,
        extratags=place,
        metadata=None,
    )
    return file.getvalue()


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return pixels[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]

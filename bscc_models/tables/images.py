"""PNG and TIFF images, as tables with a row for each pixel and a column for each band."""

import io
import warnings
from typing import Any

import numpy as np

from bscc_models.errors import InputError
from bscc_models.tables.layout import Admit, Grid, Raster
from bscc_models.validation import check_memory

PNG = b"\x89PNG\r\n\x1a\n"
IMAGES = (PNG, b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MOST_PIXELS = 4096 * 4096

_PIXEL_BYTES = 600  # for the table and its lattice
_REMEDY = "Crop the image or scale it down."


def from_image(data: bytes, notes: list[str], admit: Admit | None = None) -> Grid:
    """Read the pixels row by row. One that is transparent, masked or marked no-data is missing."""
    from bscc_models.tables.tiff import Tiff

    if data.startswith(PNG):
        pixels, present = _picture(data, notes, admit)
        raster = Raster(pixels.shape[:2], pixels.dtype.name, "png", pixels.shape[2] == 3)
    else:
        tiff = Tiff(data)
        _check_size(tiff.width, tiff.height, tiff.n_bands, tiff.is_stack, admit)
        pixels, present = tiff.read(notes)
        if not tiff.holds_values:
            pixels, visible = _picture(data, notes)
            present = visible & present.all(axis=2, keepdims=True)
        is_colour = tiff.is_colour or (not tiff.holds_values and pixels.shape[2] == 3)
        raster = Raster(pixels.shape[:2], pixels.dtype.name, "tiff", is_colour, tiff.place())
    if raster.is_colour and pixels.shape[2] == 3 and (pixels == pixels[..., :1]).all():
        pixels, present, raster = (
            pixels[..., :1],
            present[..., :1],
            raster._replace(is_colour=False),
        )
    names = [f"band {k + 1}" for k in range(pixels.shape[2])] if pixels.shape[2] > 1 else ["grey"]
    if raster.is_colour:
        names[:3] = "red", "green", "blue"
    values = np.where(present, pixels.astype(float), np.nan)
    return Grid(names, list(values.reshape(-1, len(names)).T), raster=raster)


def image_bytes(values: np.ndarray, raster: Raster) -> bytes:
    """Write one value or colour for each pixel, in the raster's format and depth."""
    from PIL import Image

    from bscc_models.tables.tiff import tiff_bytes

    if np.dtype(raster.dtype).kind != "f":
        limits = np.iinfo(raster.dtype)
        values = np.clip(np.rint(values), limits.min, limits.max)
    pixels = values.astype(raster.dtype).reshape(*raster.shape, -1)
    if raster.format == "tiff":
        return tiff_bytes(pixels, raster.is_colour and pixels.shape[2] >= 3, raster.place)
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(
        file := io.BytesIO(), raster.format
    )
    return file.getvalue()


def _picture(
    data: bytes, notes: list[str], admit: Admit | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return what Pillow shows: the (rows, columns, 1 or 3) pixels, and which are visible."""
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            image = Image.open(io.BytesIO(data), formats=["PNG", "TIFF"])
        except Image.DecompressionBombError:
            raise _too_many_pixels("far more") from None
        except Image.UnidentifiedImageError:
            raise InputError(
                "The image is damaged, or of a kind that bscc does not read. Save it in grey or "
                "in red, green and blue."
            ) from None
        is_stack = image.format == "PNG" and getattr(image, "is_animated", False)
        _check_size(*image.size, 1, is_stack, admit)
        pixels, visible = _pixels(ImageOps.exif_transpose(image))
    if image.format == "PNG" and data[24] > 8 * pixels.itemsize:
        notes.append(f"The image's {data[24]} bits a channel are read as {8 * pixels.itemsize}.")
    return pixels, visible[..., None]


def _check_size(width: int, height: int, n_bands: int, is_stack: bool, admit: Admit | None) -> None:
    """Judge the size that the header declares, before any pixel is decoded."""
    size = f"{width:,} × {height:,}"
    if width * height > MOST_PIXELS:
        raise _too_many_pixels(size)
    n_bytes = (_PIXEL_BYTES + 40 * (n_bands - 1)) * width * height
    check_memory(n_bytes, f"An image of {size} pixels", _REMEDY)
    if is_stack:
        raise InputError("The file holds several images. Save the one you mean on its own.")
    if admit is not None:
        admit(width * height, True)


def _too_many_pixels(size: str) -> InputError:
    return InputError(f"The limit is {MOST_PIXELS:,} pixels, and the image has {size}. {_REMEDY}")


def _pixels(image: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the (rows, columns, 1 or 3) pixels, and which of them are not transparent."""
    if image.mode[0] in "IF":
        grey = np.asarray(image)
        return grey[..., None], grey != image.info.get("transparency")
    pixels = np.asarray(image.convert("RGBA"))
    is_grey = (pixels[..., 1:3] == pixels[..., :1]).all()
    return pixels[..., : 1 if is_grey else 3], pixels[..., 3] > 0

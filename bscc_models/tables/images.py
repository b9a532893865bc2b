"""PNG and TIFF images, as tables with a row for each pixel and a column for each colour."""

import io
import warnings
from typing import Any

import numpy as np

from bscc_models.errors import InputError
from bscc_models.tables.layout import Grid, Raster
from bscc_models.validation import check_memory

PNG = b"\x89PNG\r\n\x1a\n"
IMAGES = (PNG, b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MOST_PIXELS = 4096 * 4096

_PIXEL_BYTES = 600  # for the table and its lattice
_REMEDY = "Crop the image or scale it down."
_BITS_PER_SAMPLE = 258  # the TIFF tag


def from_image(data: bytes, notes: list[str]) -> Grid:
    """Read the pixels row by row. A transparent pixel is missing."""
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            image = Image.open(io.BytesIO(data), formats=["PNG", "TIFF"])
        except Image.DecompressionBombError:
            raise _too_many_pixels("far more") from None
        except Image.UnidentifiedImageError:
            raise InputError(
                "The image is damaged, or of a kind that bscc does not read. Save it in grey "
                "(8 or 16 bits, or 32-bit floats) or in 8-bit colour."
            ) from None
        _check_size(image)
        bits = data[24] if image.format == "PNG" else np.max(_tags(image).get(_BITS_PER_SAMPLE, 8))
        pixels, visible = _pixels(ImageOps.exif_transpose(image))
    if bits > 8 * pixels.itemsize:
        notes.append(f"The image's {bits} bits a channel are read as {8 * pixels.itemsize}.")
    values = np.where(visible[..., None], pixels.astype(float), np.nan)
    names = ["grey"] if values.shape[2] == 1 else ["red", "green", "blue"]
    raster = Raster(pixels.shape[:2], pixels.dtype.name, "png" if data.startswith(PNG) else "tiff")
    return Grid(names, list(values.reshape(-1, len(names)).T), raster=raster)


def image_bytes(values: np.ndarray, raster: Raster) -> bytes:
    """Write one value or colour for each pixel, in the raster's format and depth."""
    from PIL import Image

    if np.dtype(raster.dtype).kind != "f":
        limits = np.iinfo(raster.dtype)
        values = np.clip(np.rint(values), limits.min, limits.max)
    pixels = values.astype(raster.dtype).reshape(*raster.shape, -1)
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(
        file := io.BytesIO(), raster.format
    )
    return file.getvalue()


def _tags(image: Any) -> Any:
    return getattr(image, "tag_v2", {})


def _check_size(image: Any) -> None:
    """Judge the size that the header declares, before any pixel is decoded."""
    size = f"{image.width:,} × {image.height:,}"
    if image.width * image.height > MOST_PIXELS:
        raise _too_many_pixels(size)
    check_memory(_PIXEL_BYTES * image.width * image.height, f"An image of {size} pixels", _REMEDY)
    if getattr(image, "is_animated", False):
        raise InputError("The file holds several images. Save the one you mean on its own.")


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

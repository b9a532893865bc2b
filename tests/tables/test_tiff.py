"""TIFF files as GIS and microscopy programs write them."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import bscc_models as bm
from bscc_models.tables.images import image_bytes

GRID = np.arange(1, 13).reshape(3, 4)
BANDS = np.stack([GRID + 20 * k for k in range(5)], axis=-1)


def read(folder, pixels, **options):
    tifffile.imwrite(folder / "a.tif", pixels, **{"photometric": "minisblack"} | options)
    return values_of(folder / "a.tif")


def values_of(path):
    table = bm.read_table(path)
    values = np.column_stack([table.values(name) for name in table.names])
    return values.reshape(*table.raster.shape, -1).squeeze(), table


@pytest.mark.parametrize("compression", [None, "lzw", "zlib"])
@pytest.mark.parametrize(
    ("dtype", "step"),
    [("i1", -9), (">i2", -2000), ("u4", 3e8), ("i8", -1e15), ("f2", 0.5), ("f8", 0.1)],
)
def test_every_depth_is_read_and_written_as_it_is(dtype, step, compression, tmp_path):
    pixels = (GRID * step).astype(dtype)
    values, table = read(tmp_path, pixels, compression=compression)
    np.testing.assert_array_equal(values, pixels)
    (tmp_path / "b.tif").write_bytes(image_bytes(values, table.raster))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), pixels)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize(
    ("count", "photometric"), [(2, "minisblack"), (4, "rgb"), (5, "minisblack")]
)
def test_no_band_is_lost(count, photometric, planar, tmp_path):
    pixels = 300 * BANDS[..., :count].astype("u2")
    stored = pixels if planar == "contig" else np.moveaxis(pixels, 2, 0)
    extra = [0] * (count - (3 if photometric == "rgb" else 1))
    values, table = read(
        tmp_path, stored, photometric=photometric, planarconfig=planar, extrasamples=extra
    )
    np.testing.assert_array_equal(values, pixels)
    (tmp_path / "b.tif").write_bytes(image_bytes(values, table.raster))
    np.testing.assert_array_equal(values_of(tmp_path / "b.tif")[0], pixels)


@pytest.mark.parametrize(
    ("dtype", "code"), [("f4", "-9999"), ("f4", "-3.4028235e+38"), ("u1", "255"), ("f4", "nan")]
)
def test_the_no_data_value_is_missing(dtype, code, tmp_path):
    pixels = np.where(GRID == 5, float(code), GRID).astype(dtype)
    values, table = read(tmp_path, pixels, extratags=[(42113, "s", 0, code, True)])
    np.testing.assert_array_equal(values, np.where(GRID == 5, np.nan, GRID))
    assert "no-data" in table.notes[0]


def test_opacity_and_masks_mark_what_is_missing_and_overviews_are_no_stack(tmp_path):
    expected, pixels = np.where(GRID == 5, np.nan, GRID), GRID.astype("u1")
    both = np.stack([pixels, 255 * (GRID != 5).astype("u1")], axis=-1)
    np.testing.assert_array_equal(read(tmp_path, both, extrasamples=[2])[0], expected)
    with tifffile.TiffWriter(tmp_path / "b.tif") as file:
        file.write(pixels, photometric="minisblack")
        file.write(GRID != 5, subfiletype=4, photometric="mask")
        file.write(pixels[::2, ::2], subfiletype=1, photometric="minisblack")
    np.testing.assert_array_equal(values_of(tmp_path / "b.tif")[0], expected)


@pytest.mark.parametrize("turn", range(1, 9))
def test_an_image_is_turned_upright_as_a_viewer_turns_it(turn, tmp_path):
    image = Image.fromarray(GRID.astype("u1"))
    image.getexif()[274] = turn
    values, _ = read(tmp_path, GRID.astype("u1"), extratags=[(274, "H", 1, turn, True)])
    np.testing.assert_array_equal(values, ImageOps.exif_transpose(image))


def test_a_geotiff_keeps_its_place_on_the_map(tmp_path):
    values, table = read(
        tmp_path, GRID.astype("f4"), extratags=[(33550, "d", 3, (30, 30, 0), True)]
    )
    (tmp_path / "b.tif").write_bytes(image_bytes(values, table.raster))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages[0].tags[33550].value == (30, 30, 0)

"""A few sizes for arrays, so that problems of similar size share a compiled program.

XLA compiles for each shape, which takes longer than sampling a small problem. A fit therefore pads
its problem with entries that leave the posterior as it was, and drops them from the draws.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def padded_size(count: int, least: int = 256) -> int:
    """Return the length that ``count`` entries are padded to.

    The sizes are ``least``, twice and four times that. Larger problems spend their time in
    sampling, so they grow by at most a quarter, and from 32 times ``least`` by at most an eighth.
    The more an entry costs, the smaller ``least`` should be.

    >>> [padded_size(count) for count in (100, 257, 900, 1100, 10_000)]
    [256, 512, 1024, 1280, 10240]
    """
    count = int(count)
    if count <= 4 * least:
        return next(size for size in (least, 2 * least, 4 * least) if size >= count)
    octave = 1 << ((count - 1).bit_length() - 1)
    step = max(octave // (4 if count <= 32 * least else 8), 1)
    return -(-count // step) * step


def roomier(capacity: int, most: int) -> int:
    """Return the capacity that follows a full one, up to ``most``.

    Each step compiles, so steps are long, and end on sizes that other fits may reach too.

    >>> [roomier(capacity, 1024) for capacity in (32, 40, 48, 128, 256)]
    [128, 128, 256, 512, 1024]
    """
    return min(1 << (3 * capacity - 1).bit_length(), most)


def pad(array: ArrayLike, *lengths: int, fill: Any = 0) -> Any:
    """Lengthen the leading axes of an array to ``lengths``, on the host."""
    array = np.asarray(array)
    whole = np.full((*lengths, *array.shape[len(lengths) :]), fill, array.dtype)
    whole[tuple(map(slice, array.shape))] = array
    return whole

"""The sparse mixture's data and priors, and the density of a partition."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from samplers.mixture.blocks import Categories, Numbers
from samplers.padding import pad, padded_size


class MixtureProblem(NamedTuple):
    """The argument of ``models.sparse_mixture`` and of `SparseMixtureGibbs`.

    Columns are counted with those of numbers first.

    Attributes
    ----------
    numbers, categories : Numbers, Categories or None
    rows : (n,)
        1 for a row, and 0 for padding.
    grid : (p or 1, G)
        The values that a column's g may take.
    chances : (T, G)
        Their prior, under each of T equally likely global scales.
    count_chances : (K,)
        The prior of 1, 2, … components.
    concentration : scalar
        Of the Dirichlet prior on the components' weights.
    pivots : (columns of numbers + levels,)
        How often a split starts from each. It changes the mixing, and not the posterior.
    starts : (S, n)
        Partitions for chains to start from.
    """

    numbers: Numbers | None
    categories: Categories | None
    rows: Array
    grid: Array
    chances: Array
    count_chances: Array
    concentration: Array
    pivots: Array
    starts: Array

    def padded(self) -> Self:
        """Add rows and columns without cells, so that similar tables share a program."""
        n, numbers, categories = len(self.rows), self.numbers, self.categories
        n = _size(n, 64) if len(self.pivots) <= 64 else padded_size(n, 64 if n <= 256 else 256)
        grids, pivots, parts = [], [], self.blocks(self.grid)
        if numbers is not None:
            width = _size(numbers.width, 16)
            X, seen = pad(numbers.X, n, width), pad(numbers.seen, n, width)
            numbers = Numbers._make([X, seen, *(pad(a, width) for a in numbers[2:5]), *numbers[5:]])
        if categories is not None:  # each idle column gets a level, and the last gets the rest
            real, width = len(categories.shares), _size(categories.width + 1, 16)
            size = _size(real + width - categories.width, 64)
            columns, idle = pad(categories.columns, size, width), np.arange(size - real)
            columns[real + idle, np.minimum(categories.width + idle, width - 1)] = 1
            shares = pad(categories.shares, size, fill=1)
            categories = Categories(pad(categories.X, n, size), shares, columns)
        wider = self._replace(numbers=numbers, categories=categories, rows=pad(self.rows, n))
        first = 0
        for (block, grid), (wide, _) in zip(parts, wider.blocks(self.grid), strict=True):
            grids.append(pad(grid, wide.width, fill=1))
            pivots.append(pad(self.pivots[first : first + block.X.shape[1]], wide.X.shape[1]))
            first += block.X.shape[1]
        joined: Any = self.grid if len(self.grid) == 1 else np.vstack(grids), np.hstack(pivots)
        return wider._replace(grid=joined[0], pivots=joined[1], starts=pad(self.starts.T, n).T)

    def blocks(self, g: Array) -> list[tuple[Numbers | Categories, Array]]:
        """Pair each kind of column with its part of ``g``, or with all of a single row."""
        split = 0 if self.numbers is None else self.numbers.width
        parts = (g, g) if len(g) == 1 else (g[:split], g[split:])
        pairs = zip((self.numbers, self.categories), parts, strict=True)
        return [(block, own) for block, own in pairs if block is not None]

    def members(self, labels: Array) -> Array:
        return jax.nn.one_hot(labels, len(self.count_chances)) * self.rows[:, None]

    def evidence(self, members: Array, g: Array) -> Array:
        """Return each column's log density (p, G) at ``g`` (p or 1, G)."""
        return jnp.vstack([block.evidence(members, own) for block, own in self.blocks(g)])

    def by_scale(self, evidence: Array) -> Array:
        """Sum each column's g out of its evidence on the grid: a log density for each scale."""
        top = evidence.max(axis=1, keepdims=True)
        return jnp.log(jnp.exp(evidence - top) @ self.chances.T + 1e-300).sum(axis=0) + top.sum()

    def log_prior(self, members: Array, count: Array) -> Array:
        """Return the prior of ``count`` components and these members, without the weights."""
        each, sizes = self.concentration, members.sum(axis=0)
        spread = (gammaln(each + sizes) - gammaln(each)).sum()
        whole = gammaln(count * each) - gammaln(count * each + sizes.sum())
        return jnp.log(self.count_chances[count - 1]) + spread + whole


def _size(count: int, least: int) -> int:
    """Small sizes grow fourfold, since compiling then costs more than sampling."""
    return next((size for size in (least, 4 * least) if size >= count), padded_size(count, 256))

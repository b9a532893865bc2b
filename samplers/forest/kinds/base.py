"""What the collapsed moves need to know of a kind of region."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from jax import Array

from samplers.pytree import Pytree


@dataclass(frozen=True)
class Kind(Pytree, ABC):
    """The data, and a law for one region's parameters under which they can be integrated out.

    Regions are independent given the subclass's other fields, which are hyperparameters. A kernel
    may replace any field between moves, as when it learns a scale or sets outliers aside.

    Attributes
    ----------
    features : (p, F)
        Rows that start with 1, and whose sum is all that is needed of a set of nodes. The rest of
        a row is 0 where the node is missing. The moves subtract sums, so centre and scale the data.
    """

    features: Array

    @abstractmethod
    def log_marginal(self, totals: Array) -> Array:
        """Return the log density of the data of one region, whose features sum to ``totals`` (F,).

        A term that is a sum over the region's nodes may be left out. The result must be finite
        where no node is observed and where rounding has left a sum of squares just below 0. It is
        compiled by `one_kernel`, so use `dot` and `samplers.forest.kinds.linear`, not LAPACK.
        """

    @abstractmethod
    def draw(self, key: Array, totals: Array) -> dict[str, Array]:
        """Draw the parameters of regions with ``totals`` (K, F), by site name, each (K, ...).

        A row of zeros gets a draw from the prior of a region of one node.
        """

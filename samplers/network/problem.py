"""The data and hyperparameters of a network GLM."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from samplers.gaussian.banded import Band
from samplers.gaussian.resistances import tree_shares
from samplers.network.response import FAMILIES, Response
from samplers.padding import pad, padded_size
from samplers.pytree import Pytree
from samplers.scales import ScalePrior, scale_prior

NOISE_SHAPE, NOISE_SCALE = 1.0, 0.01  # σ² ~ InverseGamma, for a response of unit variance
_FEWEST_NODES, _EDGES_A_NODE = 64, 7  # ten neighbours make about six edges a node
_WIDTH_STEP = 32


@dataclass(frozen=True)
class NetworkProblem(Pytree):
    """The one argument of ``network_glm`` and ``NetworkGibbs``; `network_problem` builds it."""

    design: Any  # (rows, d)
    y: Any  # (rows,)
    nodes: Any  # (rows,), each row's node
    edges: Any  # (m, 2)
    weights: Any  # (m,), which multiply each edge's difference
    exponents: Any  # (m,), the dimensions q that each edge's factor governs
    components: Any  # (n_nodes,)
    centre: Any  # (d,)
    ridge: Any  # (n_nodes,), the precision of each node's coefficients about the centre
    scale: Any  # the global scale τ of the differences, or of its half-Cauchy prior
    prior: ScalePrior
    band: Band
    family: str = field(metadata={"static": True})
    learns_scale: bool = field(metadata={"static": True})
    offset: Any = 0.0  # added to each row's η, such as the log of its exposure
    row_weights: Any = None  # how many times each row counts, if not once
    noise: Any = (NOISE_SHAPE, NOISE_SCALE)  # of σ²'s inverse gamma prior
    n_rows: Any = None  # if the later rows are padding

    @property
    def response(self) -> Response:
        """The rows' likelihood."""
        is_weighted = self.row_weights is not None
        weights = self.row_weights if is_weighted else jnp.ones(len(self.y))
        if self.n_rows is not None:
            weights = weights * (jnp.arange(len(self.y)) < self.n_rows)
        return Response(self.y, self.offset, weights, self.family, is_weighted)

    def padded(self) -> "NetworkProblem":
        """Return a problem of a shared size with the same posterior; its sites get longer.

        An idle node is a component of its own, and an idle edge is a loop of weight 0.
        """
        rows, nodes, edges = shared_sizes(len(self.y), len(self.ridge), len(self.edges))
        idle = np.arange(len(self.ridge), nodes)
        step = _WIDTH_STEP if nodes <= 4 * _FEWEST_NODES else 1  # a sweep grows with its square
        width = -(-self.band.width // step) * step
        return replace(
            self,
            **{name: pad(getattr(self, name), rows) for name in ("design", "y", "nodes")},
            **{name: pad(getattr(self, name), edges) for name in ("edges", "weights", "exponents")},
            components=np.append(self.components, idle),
            ridge=pad(self.ridge, nodes, fill=1),
            band=Band(np.append(self.band.positions, idle), width),
            offset=pad(np.broadcast_to(self.offset, len(self.y)), rows),
            row_weights=None if self.row_weights is None else pad(self.row_weights, rows),
            n_rows=len(self.y) if self.n_rows is None else self.n_rows,
        )

    def predictor(self, coef: Array) -> Array:
        """Return each row's η from (n_nodes, d) coefficients."""
        return jnp.sum(self.design * coef[self.nodes], axis=1)

    def differences(self, coef: Array) -> Array:
        """Return β_i - β_j for each edge, of shape (m, d)."""
        return coef[self.edges[:, 0]] - coef[self.edges[:, 1]]

    def node_sums(self, rows: Array) -> Array:
        """Add up the rows' values at their nodes."""
        return jnp.zeros((len(self.ridge), *rows.shape[1:])).at[self.nodes].add(rows)

    def log_likelihood(self, eta: Array, sigma2: Array) -> Array:
        """Return the log-likelihood, up to terms in neither η nor σ²."""
        return self.response.log_likelihoods(eta, sigma2).sum()


def shared_sizes(n_rows: int, n_nodes: int, n_edges: int) -> tuple[int, int, int]:
    """Return the lengths that a regression on a graph is padded to."""
    nodes = padded_size(n_nodes, _FEWEST_NODES)
    edges = padded_size(n_edges + 1, _EDGES_A_NODE * nodes)
    return padded_size(n_rows, _FEWEST_NODES), nodes, edges


def network_problem(
    design: ArrayLike,
    y: ArrayLike,
    edges: ArrayLike,
    *,
    family: str = "logistic",
    prior: str | ScalePrior = "double_pareto",
    formulation: str = "calibrated",
    nodes: ArrayLike | None = None,
    weights: ArrayLike = 1.0,
    centre: ArrayLike = 0.0,
    ridge: ArrayLike = 1e-4,
    scale: float = 1.0,
    offset: ArrayLike = 0.0,
    row_weights: ArrayLike | None = None,
    noise: tuple[float, float] = (NOISE_SHAPE, NOISE_SCALE),
) -> NetworkProblem:
    """Set up a network GLM, on the host.

    Parameters
    ----------
    design : array of shape (rows, d)
        With a column of ones, if the model is to have intercepts.
    y : array of shape (rows,)
    edges : array of shape (m, 2)
        Pairs of different nodes, each listed once.
    family : {"logistic", "gaussian", "poisson"}
    formulation : {"calibrated", "paper"}
        "paper" gives every edge all d dimensions and fixes τ at ``scale``, as Deng's slides do.
        "calibrated" gives an edge d times its leverage, so that each dimension is counted once
        on a graph with cycles, and learns τ.
    nodes : array of shape (rows,), optional
        By default row i is node i.
    offset, row_weights : array of shape (rows,), optional
        What is added to each row's predictor, and how many times the row counts.
    noise : (shape, scale)
        The inverse gamma prior of a Gaussian σ².
    """
    if family not in FAMILIES or formulation not in ("calibrated", "paper"):
        raise ValueError(
            f"family must be one of {', '.join(FAMILIES)}, and formulation calibrated or paper; "
            f"got {family!r} and {formulation!r}."
        )
    rows, pairs = np.asarray(design, float), np.asarray(edges, np.int64).reshape(-1, 2)
    _check_edges(pairs)
    at = np.arange(len(rows)) if nodes is None else np.asarray(nodes, np.int64)
    n_nodes = max(int(at.max()) + 1, int(pairs.max(initial=0)) + 1, np.size(ridge))
    strengths, d = np.full(len(pairs), weights, float), rows.shape[1]
    links = sparse.csr_array((strengths**2, pairs.T), (n_nodes, n_nodes))
    components = connected_components(links, directed=False)[1]
    calibrated = formulation == "calibrated"
    shares = tree_shares(pairs, strengths**2, components) if calibrated else np.ones(len(pairs))
    return NetworkProblem(
        design=rows,
        y=np.asarray(y, float),
        nodes=at,
        edges=pairs,
        weights=strengths,
        exponents=d * shares,
        components=components,
        centre=np.full(d, centre, float),
        ridge=np.full(n_nodes, ridge, float),
        scale=float(scale),
        prior=scale_prior(prior),
        band=Band.of(pairs, n_nodes),
        family=family,
        learns_scale=calibrated,
        offset=np.full(len(rows), offset, float),
        row_weights=None if row_weights is None else np.full(len(rows), row_weights, float),
        noise=(float(noise[0]), float(noise[1])),
    )


def _check_edges(edges: np.ndarray) -> None:
    """A repeated edge would count its dimensions twice, and the posterior could be improper."""
    pairs, counts = np.unique(np.sort(edges, axis=1), axis=0, return_counts=True)
    if (wrong := (counts > 1) | (pairs[:, 0] == pairs[:, 1])).any():
        first, second = pairs[wrong.argmax()]
        fault = "joins a node to itself" if first == second else "is listed twice, or both ways"
        raise ValueError(
            f"The edge ({first}, {second}) {fault}. List each pair of different nodes once, as "
            "bscc_models.Graph.from_edges(edges).edges does."
        )

"""Started at the truth behind simulated data, the kernel leaves the joint law as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive

from bscc_models.models import map_model, noisy_regions
from samplers.forest.clusters import Clusters, Slots
from samplers.maps import Binomial, MapKernel, MapProblem, Measurements, Poisson
from samplers.maps.state import Background, MapPosition
from samplers.padding import pad
from samplers.tloho import topology
from samplers.tloho.state import Position
from tests.checks import assert_agree, assert_lowers_for_cuda, mean_and_error
from tests.samplers.forest.simulation import partition_statistics
from tests.samplers.maps import simulation as prior
from tests.samplers.maps.simulation import DESIGN, EDGES, EXPOSURE, NOISE, OFFSET, SEEN, STRAY, P

FAMILIES = {"gaussian": Measurements, "poisson": Poisson, "binomial": Binomial}
KERNEL, GRAPH, COUNT, SWEEPS = MapKernel(map_model, capacity=P), topology(P, EDGES), 1200, 4
TOLL = 0.06
simulate = prior.simulate


def problem(data):
    return MapProblem(
        GRAPH, data, DESIGN, NOISE._replace(toll=TOLL), np.zeros(P, bool), prior.PRIOR
    )


def as_position(d, tangent):
    slots = Slots(d["sizes"][:, None].astype(float), d["precision"], d["value"])
    clusters, zero = Clusters(d["labels"], d["labels"].max() + 1, slots), jnp.zeros(())
    forest, rest = (d["labels"],) * 2, (zero, jnp.ones(P), zero, jnp.int32(0))
    regions = Position(clusters, *forest, d["tau"], d["unit"], *rest)
    background = Background(d["present"], jnp.log(d["scale"]), d["roughness"])
    noise = (d[name] for name in ("noise", "variance", "dispersed", "rho", "outlier", "share"))
    return MapPosition(regions, d["coef"], background, *noise, tangent)


def unpadded(position):
    regions, labels = position.regions, position.clusters.labels[:, :P]
    return position._replace(
        regions=regions._replace(clusters=regions.clusters._replace(labels=labels)),
        coef=position.coef[:, : len(DESIGN.deviations)],
        noise=position.noise[:, :P],
        outlier=position.outlier[:, :P],
    )


def statistics(position, y):
    """Bounded or light-tailed functions of the parameters, some of them with the data."""
    position = jax.tree.map(np.asarray, position)
    labels, _, slots = position.clusters
    value = np.take_along_axis(slots.value, labels, 1)
    noise = position.noise / np.sqrt(position.variance)[:, None]
    data = np.nan_to_num(np.tanh((y - np.nanmedian(y, axis=1, keepdims=True)) / 2))
    return np.column_stack(
        [
            partition_statistics(labels, EDGES),
            np.log([position.regions.tau, position.variance]).T,
            np.log(np.take_along_axis(slots.precision, labels, 1)).mean(1),
            *position.background,
            position.correlation * partition_statistics(labels, EDGES)[:, 1],
            *(position.dispersed, position.correlation, position.share, position.outlier.sum(1)),
            np.tanh(position.coef),
            np.tanh(position.coef) ** 2,
            (np.tanh(value) ** 2).mean(1),
            (np.tanh(value) * data).mean(1),
            (np.tanh(noise) * data).mean(1),
            (position.outlier * data**2).sum(1),
            (np.tanh(noise) ** 2)[:, SEEN].mean(1),
            (np.tanh(noise) ** 2)[:, ~SEEN].mean(1),
            np.tanh(noise)[:, EDGES].prod(2).mean(1),
            (np.tanh(np.diff(noise[:, EDGES]) * np.diff(value[:, EDGES]))).mean((1, 2)),
        ]
    )


@pytest.mark.parametrize(
    "family", ["gaussian", *(pytest.param(f, marks=pytest.mark.slow) for f in list(FAMILIES)[1:])]
)
@pytest.mark.exhaustive
def test_no_statistic_drifts_on_a_lattice_with_many_regions(family, x64):
    """The problem is padded, as in every fit."""
    truth, size, width = simulate(family, COUNT, TOLL), 3 * P // 2, len(DESIGN.deviations) + 2
    tables = [FAMILIES[family].of(y, EXPOSURE, OFFSET, STRAY) for y in truth["y"]]
    shared = problem(tables[0]).padded(size, width)
    tables = [table.padded(size) for table in tables]
    truth |= {name: pad(truth[name], COUNT, size) for name in ("labels", "noise", "outlier")}
    truth |= {"coef": pad(truth["coef"], COUNT, width)}

    def run(case):
        key, d, data = case
        given = jax.tree.map(jnp.asarray, shared._replace(data=data))
        start = as_position(d, KERNEL.start(key, given).tangent)

        def sweep(position, key):
            return KERNEL.sweep(key, position, given, jnp.int32(0), jnp.bool_(False))[0], ()

        return start, jax.lax.scan(sweep, start, jax.random.split(key, SWEEPS))[0]

    keys = jax.random.split(jax.random.key(0), COUNT)
    cases = keys, truth, jax.tree.map(lambda *rows: np.stack(rows), *tables)
    before, after = (statistics(unpadded(each), truth["y"]) for each in jax.lax.map(run, cases))
    assert before[:, 0].mean() > 7
    assert (before[:, 1] != after[:, 1]).mean() > 0.7
    assert_agree((after - before)[None], 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.exhaustive
def test_the_zoo_model_simulates_the_same_law(family, x64):
    def summary(d):
        y = np.tanh(np.asarray(d["y"]) / 4)
        pairs = EDGES[SEEN[EDGES].all(axis=1)]
        gaps = np.diff(y[:, pairs])[..., 0] ** 2
        moments = y[:, SEEN].mean(1), y[:, SEEN].var(1), gaps.mean(1), d["outlier"].sum(1)
        return np.column_stack([*moments, np.tanh(d["coef"]) ** 2])[None]

    given = {"exposure": EXPOSURE, "offset": OFFSET, "seen": SEEN, "stray": STRAY}
    drawn = Predictive(noisy_regions, num_samples=COUNT)(
        jax.random.key(0), GRAPH, DESIGN, NOISE, family=family, prior=prior.PRIOR, **given
    )
    assert_agree(summary(drawn), *mean_and_error(summary(simulate(family, COUNT))))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(KERNEL, problem(Poisson.of(np.arange(P), EXPOSURE)))

import numpy as np
import pytest

import bscc_models as bm
from bscc_models.studies.moons import simulate_half_moons
from bscc_models.studies.printed_clustering import PrintedClustering, joint_mode
from samplers.scales import Laplace


def test_laplaces_mode_maximises_the_papers_equation_4():
    X = simulate_half_moons(12, 5, seed=0).X
    model = PrintedClustering(Laplace(0.3), selection=1.2, n_neighbors=3).fit(X)
    X, graph, problem = model.data_, model.graph_, model.problem_
    power, sigmas = X.size + graph.n_edges + 5 + 3, np.geomspace(0.01, 10, 20_000)

    def log_posterior(A):
        norms = 0.3 * np.sqrt(graph.squared_gaps(A)).sum()
        norms += 1.2 * 12**0.5 * np.linalg.norm(A, axis=0).sum()
        squares = problem.noise_squares + ((X - A) ** 2).sum()
        return np.max(-power * np.log(sigmas) - squares / (2 * sigmas**2) - norms / sigmas)

    mode = joint_mode(problem, graph, X / 2)
    assert (mode.std(axis=0) > 0.01).tolist() == [True, True, False, False, False]
    shifts = [*np.random.default_rng(0).normal(0, 0.02, (50, *X.shape)), 0.03 * mode, -0.03 * mode]
    assert max(log_posterior(mode + shift) for shift in shifts) < log_posterior(mode)


@pytest.mark.slow
def test_a_batch_finds_the_moons_and_their_columns(tmp_path):
    path = {"parameter": "scale", "values": [30, 3], "num_warmup": 25, "num_samples": 25}
    entry = {
        "model": "bscc_models.studies.printed_clustering.PrintedClustering",
        "params": {"prior": "horseshoe", "selection": 0.25, "n_neighbors": 5, "n_cuts": 10},
        "path": path | {"tolerance": 0.01},
        "best_by": "rand",
    }
    data = {"simulator": "half_moons", "params": {"n_rows": 40, "n_features": 20}}
    _, summary = bm.run_study({"replicates": 3, "data": [data], "estimators": [entry]}, tmp_path)
    assert summary.loc[0, ["failed", "tpr"]].tolist() == [0, 1]
    assert summary.loc[0, ["rand", "tnr"]].min() > 0.85


def test_a_path_needs_a_field_of_the_prior():
    model = PrintedClustering().fit(simulate_half_moons(6, seed=0).X)
    with pytest.raises(bm.InputError, match="a field of the prior"):
        model.cluster_path([1.0])

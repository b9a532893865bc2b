"""Every estimator matches rows by id and columns by name, in frames of any library."""

import warnings

import networkx
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import bscc_models as bm
from tests.cases import N_NODES, NAMES, SHORT, STEP, Case, case, fitted

SUPERVISED = [name for name in NAMES if case(name).X is not None and case(name).y is not None]
ON_ROWS = [name for name in NAMES if name.endswith("Clustering") or name.startswith("Network")]
LIBRARIES = [
    lambda X: X.convert_dtypes(),
    lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    pyarrow.Table.from_pandas,
    polars.from_pandas,
]
pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.ModelWarning")


def shuffled(data):
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "TLoHoDenoiser"])
def test_predict_matches_columns_by_name_in_any_library(name):
    model, X = fitted(name), case(name).X
    for convert in LIBRARIES:
        np.testing.assert_array_equal(model.predict(convert(X.iloc[:, ::-1])), model.predict(X))


@pytest.mark.parametrize("name", SUPERVISED)
def test_y_is_matched_to_x_by_id(name):
    model, X, y = case(name)
    refit = Case(model, pyarrow.Table.from_pandas(X), shuffled(y)).fit()
    np.testing.assert_array_equal(refit.predict(X), fitted(name).predict(X))
    assert refit.score(X, shuffled(y)) == refit.score(X, y)
    with pytest.raises(bm.InputError, match=r"Only in the data: '007'.*'x'"):
        model.fit(X, y.rename({"007": "x"}))


@pytest.mark.parametrize("name", ON_ROWS)
@pytest.mark.parametrize("counting", ["graph", "data"])
@pytest.mark.filterwarnings("ignore:.*same row numbers")
def test_a_graph_is_matched_to_permuted_row_numbers(name, counting):
    model, X, y = case(name)
    X, y = (None if part is None else part.reset_index(drop=True) for part in (X, y))
    if counting == "graph":
        graph, X = networkx.path_graph(len(X)), shuffled(X)
    else:
        graph = bm.Graph.knn(shuffled(pd.DataFrame(np.arange(len(X)) ** 2)), 1)
    quick = {"BayesianConvexClustering": {"method": "map"}, "ConvexClustering": {}}
    model.set_params(graph=graph, **quick.get(name, {"method": "iwls"}))
    ends = X.index.to_numpy()[Case(model, X, y).fit().graph_.edges]
    assert np.abs(np.diff(ends)).ravel().tolist() == [1] * (len(X) - 1)


def test_columns_that_are_numbers_are_ids_too():
    _, X, y = case("GraphFusedLasso")
    X = X.set_axis(range(101, 101 + N_NODES), axis=1)
    graph = bm.Graph.from_edges(bm.Graph.chain(N_NODES).edges, ids=X.columns)
    model = bm.GraphFusedLasso(graph).fit(shuffled(X.T).T, y)
    np.testing.assert_allclose(model.predict(X), fitted("GraphFusedLasso").predict(X.values), 1e-4)


def test_a_series_is_put_in_date_order_and_comes_back_in_its_own():
    y = case("TLoHoDenoiser").y.set_axis(pd.period_range("2020-01", periods=N_NODES, freq="M"))
    weights, mixed = pd.Series(np.linspace(1, 2, N_NODES), y.index), shuffled(y)
    rows = y.index.get_indexer(mixed.index)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bm.InputWarning)
        in_order = bm.TLoHoDenoiser(**SHORT).fit(y, weights)
    with pytest.warns(bm.InputWarning, match="not in order"):
        model = bm.TLoHoDenoiser(**SHORT).fit(mixed, weights)
    np.testing.assert_array_equal(model.signal_, in_order.signal_[rows])
    with pytest.warns(bm.InputWarning, match="not in order"):
        fused = bm.GraphFusedLasso(alpha=1.0).fit(None, mixed)
    np.testing.assert_allclose(fused.coef_, STEP[rows], atol=0.4)


@pytest.mark.parametrize("name", ["ConvexClustering", "GraphFusedLasso", "NetworkLassoClassifier"])
def test_predict_matches_columns_that_are_numbers(name):
    model, X, y = case(name)
    X = X.set_axis(range(101, 101 + X.shape[1]), axis=1)
    settings = {"graph_features": [0, 1]} if name.startswith("Network") else {"graph": None}
    model = Case(model.set_params(**settings), X, y).fit()
    np.testing.assert_array_equal(model.predict(X.iloc[:, ::-1]), model.predict(X))

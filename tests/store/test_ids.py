"""Whatever ``fit`` takes as ids, column names or classes, ``save`` writes and ``load`` returns."""

import datetime as dt
import enum
import ipaddress
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import networkx
import numpy as np
import pandas as pd
import pytest

import bscc_models as bm
from tests.cases import N_NODES, STEP, case, quotes, spectra

pytestmark = pytest.mark.filterwarnings("ignore::bscc_models.errors.ModelWarning")

COUNT = range(N_NODES)
LONG = [2**62 + k for k in COUNT]
DAYS = pd.date_range("2020-03-24", periods=N_NODES)
MONTHS = pd.period_range("2020-01", periods=N_NODES, freq="M")
IDS = {
    "months": MONTHS,
    "fiscal quarters": pd.period_range("2020Q1", periods=N_NODES, freq="Q-MAR"),
    "weeks": DAYS[0].to_period("W") + np.arange(N_NODES),
    "days": DAYS,
    "far days": np.datetime64("1200-01-01", "s") + 86400 * np.arange(N_NODES),
    "days in a zone": DAYS.tz_localize("Europe/Paris"),
    "dates": DAYS.date,
    "datetimes": pd.Index(
        [dt.datetime(2020, k + 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")) for k in COUNT], object
    ),
    "times": [dt.time(k, 30) for k in COUNT],
    "durations": pd.to_timedelta(COUNT, unit="h"),
    "timedeltas": pd.Index([dt.timedelta(k, 5, 7) for k in COUNT], object),
    "intervals": pd.interval_range(0, N_NODES, closed="left"),
    "intervals of days": pd.interval_range(DAYS[0], periods=N_NODES),
    "bins": pd.cut(np.arange(N_NODES), N_NODES),
    "uuids": [uuid.UUID(int=k) for k in COUNT],
    "decimals": [Decimal(k) / 10 for k in COUNT],
    "fractions": [Fraction(k, 7) for k in COUNT],
    "bytes": [bytes([255, k, 1]) for k in COUNT],
    "sets": [frozenset({k, "a"}) for k in COUNT],
    "long integers": pd.array(LONG, "Int64"),
    "long integers with a gap": pd.array([*LONG[1:], None], "Int64"),
    "long integers from Arrow": pd.array([*LONG[1:], None], "int64[pyarrow]"),
    "unsigned integers": np.array(LONG, np.uint64) * 3,
    "huge integers": [10**30 + k for k in COUNT],
    "text with a gap": pd.array([*"abcdefghijk", None], "string"),
    "text with NUL": [f"a\0{k}" for k in COUNT],
    "pairs": pd.MultiIndex.from_arrays([DAYS.date, MONTHS]),
}


def reloaded(model, folder):
    return bm.load(model.save(folder / "model.nc"))


def spelt(ids):
    """Return the number of ids, and those that are not missing with the types pandas gives them."""
    known = [name for name in ids if not pd.isna(name)]
    return len(ids), [(type(name), name) for name in pd.Index(known, tupleize_cols=False)]


@pytest.fixture(params=IDS)
def ids(request):
    return pd.Index(IDS[request.param])


def test_row_ids_come_back_exactly(ids, tmp_path):
    model = bm.GraphFusedLasso(alpha=1.0).fit(None, pd.Series(STEP, ids))
    assert spelt(reloaded(model, tmp_path).row_ids_) == spelt(model.row_ids_) == spelt(ids)


def test_long_ids_with_a_gap_keep_every_digit_through_parquet(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    ids = pd.Index(IDS["long integers with a gap"], name="account")
    pd.DataFrame({"x": STEP}, ids).to_parquet(path := tmp_path / "t.parquet")
    assert list(bm.read_table(path, id_column="account").ids[:-1]) == [
        str(name) for name in LONG[1:]
    ]
    model = bm.ConvexClustering(n_clusters=2).fit(parquet.read_table(path))
    assert reloaded(model, tmp_path).row_ids_[:-1].tolist() == LONG[1:]


@pytest.mark.slow
def test_draws_keep_their_ids(ids, tmp_path):
    problem = case("TLoHoDenoiser")
    model = problem.model.set_params(graph=None).fit(problem.y.set_axis(ids))
    again = reloaded(model, tmp_path)
    assert spelt(again.idata_["posterior"]["node"].to_numpy()) == spelt(ids)
    np.testing.assert_array_equal(again.log_likelihood(), model.log_likelihood())
    assert again._repr_html_() == model._repr_html_()


def test_column_names_and_a_graphs_nodes_come_back(ids, tmp_path):
    X, y = spectra()
    X = X.set_axis(ids, axis=1)
    model = bm.GraphFusedLasso(networkx.path_graph(list(ids)), alpha=1.0).fit(X, y)
    again = reloaded(model, tmp_path)
    assert again.graph_.ids == model.graph_.ids
    np.testing.assert_array_equal(again.predict(X), model.predict(X))


@pytest.mark.parametrize(
    "kind", ["months", "days", "dates", "intervals", "bins", "uuids", "decimals", "long integers"]
)
def test_classes_come_back(kind, tmp_path):
    ids, (X, y) = pd.Index(IDS[kind]), quotes(binary=True)
    X, y = X.set_axis(ids[:3], axis=1), pd.Series(ids[(y == "yes").to_numpy(int)], y.index)
    model = bm.NetworkLassoClassifier([0, 1], alpha=1.0).fit(X, y)
    again = reloaded(model, tmp_path)
    assert spelt(again.classes_) == spelt(ids[:2])
    assert spelt(again.predict(X)) == spelt(model.predict(X))


@pytest.mark.parametrize(
    "ids", [[ipaddress.ip_address(k) for k in COUNT], list(enum.Enum("Site", list("abcdefghijkl")))]
)
def test_ids_of_any_other_type_are_saved_as_text_with_a_warning(ids, tmp_path):
    model = bm.GraphFusedLasso(alpha=1.0).fit(None, pd.Series(STEP, ids))
    with pytest.warns(bm.InputWarning, match=f"{type(ids[0]).__name__}.* saved as text"):
        assert reloaded(model, tmp_path).row_ids_.tolist() == [str(name) for name in ids]

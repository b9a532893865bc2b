"""The table of a chain's change points."""

import numpy as np
import pandas as pd
import pytest

from bscc_models.regions.change_points import change_points


def labelled(*cuts):
    return np.searchsorted(cuts, np.arange(30), side="right")


def test_a_change_gathers_the_draws_about_it_and_keeps_its_date():
    draws = [labelled(9, 20)] * 2 + [labelled(10, 13, 20)] * 5 + [labelled(12)] * 3
    days = pd.date_range("2024-01-01", periods=30, tz="UTC")
    table = change_points(np.array(draws), labelled(10, 20), days.to_numpy())
    assert isinstance(table["id"].dtype, pd.DatetimeTZDtype)
    assert table[["lower", "id", "upper"]].to_numpy().tolist() == [
        list(days[[9, 10, 12]]),
        list(days[[20, 20, 20]]),
    ]
    assert table["probability"].tolist() == pytest.approx([1.0, 0.7])
    assert table["probability_here"].tolist() == pytest.approx([0.5, 0.7])


@pytest.mark.parametrize("cuts", [(), (1, 2, 29)])
def test_no_change_and_changes_at_neighbouring_nodes(cuts):
    table = change_points(labelled(*cuts)[None], labelled(*cuts), np.arange(30))
    assert table["id"].tolist() == table["upper"].tolist() == list(cuts)
    assert (table["probability"] == 1).all()

"""Dates and times in every spelling."""

import datetime

import numpy as np
import pandas as pd
import pytest

from bscc_models import InputError, InputWarning
from bscc_models.inputs import dates

DAYS = pd.to_datetime(["2019-12-30", "2020-01-31", "2020-02-01"])
MOMENTS = DAYS + pd.to_timedelta(["00:05:00", "12:30:00", "17:00:00"])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y", "%d-%b-%Y", "%d%b%Y"),
        *("%b %d, %Y", "%A, %d %B %Y", " %d-%m-%y "),
    ],
)
def test_days_are_read_in_any_spelling(spelling):
    assert dates.parse_dates(list(DAYS.strftime(spelling))).tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    "values",
    [
        MOMENTS.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        MOMENTS.strftime("%m/%d/%Y %I:%M %p"),
        MOMENTS.tz_localize("UTC").tz_convert("America/St_Johns"),
        MOMENTS.tz_localize("UTC").tz_convert("America/St_Johns").astype(str),
        MOMENTS.to_period("min"),
        pd.Series(MOMENTS.to_pydatetime(), dtype=object),
        pd.Series(MOMENTS).astype("timestamp[s][pyarrow]"),
        pd.Categorical(MOMENTS.astype(str)),
    ],
)
def test_moments_are_read_typed_or_as_text(values):
    assert dates.parse_dates(values).tolist() == MOMENTS.tolist()


@pytest.mark.parametrize("text", ["2020-04", "Apr 2020", "Apr-20", "2020Q2", "Q2 2020", "4/2020"])
def test_a_period_stands_for_its_start(text):
    assert dates.parse_dates([text, None]).tolist() == [pd.Timestamp("2020-04-01"), pd.NaT]


@pytest.mark.parametrize(
    "values", [["May", "June"], ["1-2", "3-4"], ["2020", "2021"], ["1.2.10"], [1.5], ["4+"], [None]]
)
def test_names_codes_and_numbers_are_no_dates(values):
    assert dates.parse_dates(values) is None


def test_ambiguous_days_and_stray_words_get_a_message():
    with pytest.raises(dates.AmbiguousDates, match="1 February 2020 or 2 January 2020"):
        dates.parse_dates(["01/01/2020", "01/02/2020"])
    assert dates.parse_dates(["01/02/2020"], day_first=True)[0].month == 2
    with pytest.raises(InputError, match="'Total' at row 12"):
        dates.parse_dates([*DAYS.astype(str)] * 4 + ["Total"])
    with pytest.raises(dates.AmbiguousDates):
        dates.time_order(["03/01/2020", "02/03/2020", "01/02/2020"])
    with pytest.warns(InputWarning, match="ambiguous"):
        assert dates.time_order(["03/01/2020", "01/02/2020"]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("ids", "order"),
    [
        (["01/03/2020", "01/01/2020", "01/02/2020"], [1, 2, 0]),  # the same in both readings
        (["31/12/70", "31/12/65", "31/12/68"], [1, 2, 0]),
        (["2021-W01", "2020-W09", "2020-W53"], [1, 2, 0]),
        (["1:00 pm", "9:00 am", "10:00 am"], [1, 2, 0]),
        ([datetime.time(23), datetime.time(0), datetime.time(1)], [0, 1, 2]),
        ([datetime.date(2020, 1, d) for d in (3, 1, 2)], [1, 2, 0]),
        (pd.Index([1992, 1990, 1991], name="year"), [1, 2, 0]),
        (pd.MultiIndex.from_tuples([(2021, 1), (2020, 12)], names=["Year", "Month"]), [1, 0]),
        (pd.Index([1992, 1990, 1991]), None),
    ],
)
def test_ids_are_ordered_in_time(ids, order):
    np.testing.assert_equal(dates.time_order(ids), order)


def test_serial_numbers_are_dates_only_under_such_a_name():
    assert dates.holds_serial_dates("OrderDate", [45123, 45124.5, np.nan])
    assert not dates.holds_serial_dates("updates", [45123, 45124])
    assert not dates.holds_serial_dates("date", [1, 2])

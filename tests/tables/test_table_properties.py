"""Random tables in random dialects come back exactly, and random bytes never crash the reader."""

import csv
import io
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bscc_models import InputError, read_table
from bscc_models.store.results import csv_bytes
from bscc_models.tables.numbers import is_missing, is_number, to_number

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
numbers = st.floats(-1e12, 1e12) | st.integers(-9999, 9999).map(float)
words = st.text("abcxyzéñ ,;'\"$<-", min_size=1, max_size=8).map(lambda text: f"w{text}w")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@st.composite
def tables(draw):
    n, p = draw(st.integers(2, 8)), draw(st.integers(1, 4))
    values = draw(st.lists(st.lists(numbers, min_size=p, max_size=p), min_size=n, max_size=n))
    ids = draw(st.lists(words, min_size=n, max_size=n, unique=True))
    return pd.DataFrame(values, index=ids, columns=[f"größe {j}" for j in range(p)])


@pytest.mark.slow
@seeded
@given(
    frame=tables(),
    separator=st.sampled_from(",;\t |"),
    decimal=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    corner=st.sampled_from([["id"], [""], []]),
    title=st.sampled_from([None, "# a comment", "Results", ""]),
)
def test_any_dialect_is_read_exactly_or_names_the_option_that_settles_it(
    path, frame, separator, decimal, line_end, encoding, quoting, corner, title
):
    text = io.StringIO()
    text.write("" if title is None else title + line_end)
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerow([*corner, *frame.columns])
    for name, *row in frame.itertuples():
        writer.writerow([name, *(repr(value).replace(".", decimal) for value in row)])
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        X = read_table(path).numeric(frame.columns)
    except InputError as error:
        if not re.search("--decimal|--encoding", str(error)):
            raise
        X = read_table(path, decimal=decimal, encoding=encoding).numeric(frame.columns)
    np.testing.assert_array_equal(X, frame)
    assert list(X.index) == list(frame.index)


@seeded
@given(st.floats(-1e12, 1e12), st.integers(0, 6), st.sampled_from([".,", ". ", ".'", ",.", ", "]))
def test_grouped_digits(value, places, marks):
    text = f"{value:,.{places}f}".translate(str.maketrans(".,", marks))
    assert to_number(text, marks[0]) == float(f"{value:.{places}f}")


@seeded
@given(st.lists(st.text('=+-@01a,"(', min_size=1, max_size=6), min_size=1, unique=True))
def test_ids_survive_a_round_trip_and_start_no_formula(path, ids):
    path.write_bytes(csv_bytes(pd.DataFrame({"id": ids, "label": range(len(ids))})))
    for cell, _ in list(csv.reader(path.read_text().splitlines()))[1:]:
        assert cell[0] not in "=+-@" or is_number(cell) or is_missing(cell) or cell == "+"
    plain = [name for name in ids if not name.startswith('="')]
    assert set(plain) <= set(read_table(path, id_column="id").ids)


@settings(seeded, max_examples=400)
@given(
    st.text('12.,;\t "#\nae-', max_size=40).map(str.encode) | st.binary(max_size=40), st.booleans()
)
def test_nothing_raises_anything_but_input_error(path, content, transpose):
    path.write_bytes(content)
    with suppress(InputError):
        X = read_table(path, transpose=transpose).features(allow_missing=True)
        assert X.size
        assert not np.isinf(X.to_numpy()).any()

"""The shared validator."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bscc_models import InputError, InputWarning
from bscc_models import validation as v

FRAME = pd.DataFrame({"a": [1, 2], "b": [3.5, 4.5]}, index=["p", "q"])


@pytest.mark.parametrize(
    "X", [FRAME, FRAME.convert_dtypes(), FRAME.astype(str), [[1, 3.5], [2, 4.5]]], ids=type
)
def test_frames_and_lists_become_floats(X):
    values = v.check_table(X).values
    assert (values.tolist(), values.dtype) == ([[1, 3.5], [2, 4.5]], np.float64)


def test_names_and_ids_are_kept_only_where_given():
    _, names, ids = v.check_table(FRAME)
    assert (list(names), list(ids)) == (["a", "b"], ["p", "q"])
    assert v.check_table(pd.DataFrame(np.eye(2)))[1:] == (None, None)
    assert v.check_vector(FRAME["b"]).name == "b"


def test_the_users_array_is_never_shared():
    X = np.eye(2)
    assert not np.shares_memory(v.check_table(X).values, X)


@pytest.mark.parametrize(
    "X", [[[None, 1]], np.ma.array([[5, 1]], mask=[[1, 0]]), pd.DataFrame([[pd.NA, 1]])], ids=type
)
def test_every_kind_of_gap_is_nan(X):
    np.testing.assert_array_equal(v.check_table(X, allow_missing=True).values, [[np.nan, 1]])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FRAME.assign(b=[1, "oops"]), "'oops' at row 'q', column 'b'"),
        (FRAME.assign(b=[np.nan, 1]), "1 missing value .* row 'p', column 'b'"),
        (FRAME.assign(b=pd.Timestamp(0)), "row 'p', column 'b', which is not a number"),
        ([[1, np.inf]], "infinity at row 0, column 1"),
        ([[1, 1e200]], "too large"),
        (FRAME.set_axis(["a", "a"], axis=1), "several columns named 'a'"),
        ([[1, 2], [3]], "same length"),
        ([1, 2], "Reshape your data"),
        (np.empty((0, 2)), "0 samples"),
        (sparse.eye_array(2), "sparse"),
    ],
)
def test_bad_tables_are_refused_by_row_and_column(X, message):
    with pytest.raises(InputError, match=message):
        v.check_table(X)


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda: v.check_integer("k", 2.0), "k must be a whole number of at least 1, not 2.0"),
        (lambda: v.check_integer("k", True), "whole number"),
        (lambda: v.check_number("c", 1, low=0, high=1, strict=True), "above 0 and below 1"),
        (lambda: v.check_number("c", np.nan), "finite"),
        (lambda: v.check_choice("prior", "horshoe", ["horseshoe"]), "Did you mean 'horseshoe'"),
        (lambda: v.check_vector([1, 2], length=3), "2 values, but 3"),
        (lambda: v.check_memory(1e15, "This", "Use less."), "This needs about 1,000,000.0 GB"),
    ],
)
def test_bad_arguments_are_refused_by_name(check, message):
    with pytest.raises(InputError, match=message):
        check()


def test_constancy_is_relative_to_the_columns_size():
    columns = [[14.62, 14.62, np.nextafter(14.62, 15)], [1e-12, 2e-12, 0], [1e12, 1e12 + 1, np.nan]]
    values = np.array([*columns, [0, 0, 0], [np.nan] * 3]).T
    assert v.constant_columns(values).tolist() == [True, False, False, True, True]
    with pytest.warns(InputWarning, match=r"'c' has standard deviation 0\.5 and 'b'"):
        v.warn_if_scales_differ(values, "abcde", "")

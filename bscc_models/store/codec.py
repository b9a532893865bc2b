"""Python values as JSON and plain arrays, and back, without pickle.

These can be encoded: None, booleans, numbers, strings, paths, the values in ``scalars``, lists,
tuples, dictionaries, NumPy and JAX arrays, sparse matrices, data frames and series, xarray
objects, and the estimators and records in ``catalog``.
"""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sklearn.base import BaseEstimator

import bscc_models
from bscc_models.inputs.frames import id_array
from bscc_models.store.catalog import estimator_class, record_class, record_name
from bscc_models.store.scalars import SCALARS

_OWN_PACKAGES = ("bscc_models", "samplers")


class Encoder:
    """Turns values into JSON data, setting their numeric arrays aside in ``arrays``.

    An id of a type that cannot be encoded is kept as its text, and the type noted in ``as_text``.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.as_text: set[str] = set()

    def encode(self, value: Any) -> Any:
        """Return JSON data for a value, or raise TypeError."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        kind, parts = self._take_apart(value)
        return {"type": kind, **parts}

    def _fields(self, **fields: Any) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in fields.items()}

    def _ids(self, items: Iterable[Any]) -> list[Any]:
        encoded = []
        for item in items:
            try:
                encoded.append(self.encode(item))
            except TypeError:
                if type(item).__module__.partition(".")[0] in _OWN_PACKAGES or callable(item):
                    raise
                self.as_text.add(type(item).__name__)
                encoded.append(str(item))
        return encoded

    def _take_apart(self, value: Any) -> tuple[str, dict[str, Any]]:
        cls = type(value)
        if isinstance(value, BaseEstimator):
            if getattr(bscc_models, cls.__name__, None) is not cls:
                raise TypeError(f"{cls.__name__} is not one of the package's estimators")
            return "estimator", {"class": cls.__name__, "fields": self._fields(**vars(value))}
        for kind, scalar in SCALARS.items():
            if isinstance(value, scalar.type):
                return kind, self._fields(**scalar.parts(value))
        if name := record_name(cls):
            names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
            fields = self._fields(**{field: getattr(value, field) for field in names})
            return "record", {"class": name, "fields": fields}
        if cls.__module__.partition(".")[0] in _OWN_PACKAGES:
            raise TypeError(f"a {cls.__name__} is not among the records of store/catalog.py")
        if isinstance(value, tuple | range):
            return "tuple", {"items": self._ids(value)}
        if isinstance(value, dict):
            return "dict", self._fields(keys=list(value), values=list(value.values()))
        if isinstance(value, pd.DataFrame):
            columns = [value.iloc[:, j].to_numpy() for j in range(value.shape[1])]
            return "frame", self._fields(data=columns, columns=value.columns, index=value.index)
        if isinstance(value, pd.Series):
            return "series", self._fields(data=value.to_numpy(), index=value.index, name=value.name)
        if isinstance(value, pd.Index):
            return "index", self._fields(data=id_array(value), name=value.name)
        if isinstance(value, xr.DataTree):
            return "datatree", self._fields(groups=value.to_dict())
        if isinstance(value, xr.Dataset | xr.DataArray):
            return cls.__name__.lower(), self._fields(parts=value.to_dict(data="array"))
        if sparse.issparse(value):
            coo = sparse.coo_array(value)
            return "sparse", self._fields(data=coo.data, at=coo.coords, shape=coo.shape)
        if hasattr(value, "__array__"):
            return "array", self._array(np.asarray(value))
        raise TypeError(f"a {cls.__name__} cannot be written without pickle")

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        parts: dict[str, Any] = {"dtype": array.dtype.str, "shape": array.shape}
        if array.dtype.kind in "mM":
            array = array.astype(np.int64)
        if array.dtype.kind not in "biuf" or array.size == 0:
            return {**parts, "items": self._ids(array.ravel().tolist())}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array.ravel().view(np.uint8) if array.dtype == bool else array.ravel()
        return {**parts, "name": name}


def decode(data: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Rebuild what `Encoder` took apart. Only the classes of the catalog can be named."""
    if isinstance(data, list):
        return [decode(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data["type"]
    if kind == "estimator":
        return decode_estimator(data, arrays)
    if kind == "record":
        name = data["class"].rpartition(":")[2]  # format 1 put the module before the name
        return record_class(name)(**_decode_fields(data, arrays))
    parts = {name: decode(value, arrays) for name, value in data.items() if name != "type"}
    if kind == "array":
        if "name" in parts:
            flat = arrays[parts["name"]]
        else:
            flat = np.fromiter(parts["items"], dtype=object, count=len(parts["items"]))
        return flat.astype(parts["dtype"], copy=False).reshape(parts["shape"])
    return _BUILDERS[kind](**parts)


def decode_estimator(data: dict[str, Any], arrays: dict[str, np.ndarray], **more: Any) -> Any:
    """Rebuild an estimator as unpickling does, with ``more`` attributes that were kept apart."""
    estimator: Any = object.__new__(estimator_class(data["class"]))
    estimator.__setstate__(_decode_fields(data, arrays) | more)
    return estimator


def _decode_fields(data: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: decode(value, arrays) for name, value in data["fields"].items()}


def _frame(data: list[np.ndarray], columns: pd.Index, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index=index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Any] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": _frame,
    "series": pd.Series,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "datatree": lambda groups: xr.DataTree.from_dict(groups),
    "dataset": lambda parts: xr.Dataset.from_dict(parts),
    "dataarray": lambda parts: xr.DataArray.from_dict(parts),
    "sparse": lambda data, at, shape: sparse.csr_array((data, at), shape=shape),
    **{kind: scalar.build for kind, scalar in SCALARS.items()},
}

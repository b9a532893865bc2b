"""Python values as JSON and plain arrays, and back, without pickle.

These can be encoded: None, booleans, numbers, strings, paths, lists, tuples, dictionaries,
NumPy and JAX arrays, sparse matrices, data frames and series, xarray objects, this project's
estimators, and its own named tuples and dataclasses of all these.
"""

import dataclasses
import os
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

import bscc_models
from bscc_models.estimators.base import Estimator

_OWN_PACKAGES = ("bscc_models", "samplers")


class Encoder:
    """Turns values into JSON data, setting their numeric arrays aside in ``arrays``."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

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

    def _take_apart(self, value: Any) -> tuple[str, dict[str, Any]]:
        cls = type(value)
        if isinstance(value, Estimator):
            if getattr(bscc_models, cls.__name__, None) is not cls:
                raise TypeError(f"{cls.__name__} is not one of the package's estimators")
            return "estimator", {"class": cls.__name__, "fields": self._fields(**vars(value))}
        if cls.__module__.partition(".")[0] in _OWN_PACKAGES and _is_record(cls):
            names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
            fields = self._fields(**{name: getattr(value, name) for name in names})
            return "record", {"class": f"{cls.__module__}:{cls.__name__}", "fields": fields}
        if isinstance(value, tuple | range):
            return "tuple", self._fields(items=list(value))
        if isinstance(value, dict):
            return "dict", self._fields(keys=list(value), values=list(value.values()))
        if isinstance(value, pd.DataFrame):
            columns = [value.iloc[:, j].to_numpy() for j in range(value.shape[1])]
            return "frame", self._fields(data=columns, columns=value.columns, index=value.index)
        if isinstance(value, pd.Series):
            return "series", self._fields(data=value.to_numpy(), index=value.index, name=value.name)
        if isinstance(value, pd.Index):
            return "index", self._fields(data=value.to_flat_index().to_numpy(), name=value.name)
        if isinstance(value, pd.Timestamp):
            return "timestamp", {"text": value.isoformat()}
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
            return {**parts, "items": self.encode(array.ravel().tolist())}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array.ravel().view(np.uint8) if array.dtype == bool else array.ravel()
        return {**parts, "name": name}


def decode(data: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Rebuild what `Encoder` took apart. Only the project's own classes can be named."""
    if isinstance(data, list):
        return [decode(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    kind = data["type"]
    if kind in ("estimator", "record"):
        fields = {name: decode(value, arrays) for name, value in data["fields"].items()}
        return (_estimator if kind == "estimator" else _record)(data["class"], fields)
    parts = {name: decode(value, arrays) for name, value in data.items() if name != "type"}
    if kind == "array":
        if "name" in parts:
            flat = arrays[parts["name"]]
        else:
            flat = np.fromiter(parts["items"], dtype=object, count=len(parts["items"]))
        return flat.astype(parts["dtype"], copy=False).reshape(parts["shape"])
    return _BUILDERS[kind](**parts)


def _frame(data: list[np.ndarray], columns: pd.Index, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index=index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Any] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": _frame,
    "series": pd.Series,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "timestamp": lambda text: pd.Timestamp(text),
    "datatree": lambda groups: xr.DataTree.from_dict(groups),
    "dataset": lambda parts: xr.Dataset.from_dict(parts),
    "dataarray": lambda parts: xr.DataArray.from_dict(parts),
    "sparse": lambda data, at, shape: sparse.csr_array((data, at), shape=shape),
}


def _is_record(cls: Any) -> bool:
    return isinstance(cls, type) and (
        dataclasses.is_dataclass(cls) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    )


def _estimator(name: str, fields: dict[str, Any]) -> Estimator:
    cls = getattr(bscc_models, name, None)
    if not (isinstance(cls, type) and issubclass(cls, Estimator)):
        raise ValueError(f"there is no estimator {name!r}")
    estimator = cls.__new__(cls)
    estimator.__setstate__(fields)
    return estimator


def _record(path: str, fields: dict[str, Any]) -> Any:
    module, _, name = path.partition(":")
    own = module.partition(".")[0] in _OWN_PACKAGES and "__" not in module
    cls: Any = getattr(import_module(module), name) if own else None
    if not _is_record(cls) or cls.__module__.partition(".")[0] not in _OWN_PACKAGES:
        raise ValueError(f"{path} is not one of the project's records")
    return cls(**fields)

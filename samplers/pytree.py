"""Pytrees: dataclasses that JAX can tell apart, and a choice between two of them."""

from dataclasses import fields
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import GetAttrKey

State = TypeVar("State")


class Pytree:
    """A base for frozen dataclasses whose fields are leaves, unless their metadata says ``static``.

    ``jax.tree_util.register_dataclass`` would not do. It makes the structures of two classes with
    as many fields compare equal, so a cache of compiled code now and then hands one prior or
    likelihood the program of another.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, _flatten, _unflatten)


def choose(condition: Array, first: State, second: State) -> State:
    """Return the pytree ``first`` if ``condition`` holds, else ``second``."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    cls: Any = type(node)
    children = [(GetAttrKey(name), getattr(node, name)) for name in _names(cls, False)]
    return children, (cls, *(getattr(node, name) for name in _names(cls, True)))


def _unflatten(static: tuple[Any, ...], children: Any) -> Any:
    cls, *values = static
    names = _names(cls, True) + _names(cls, False)
    return cls(**dict(zip(names, [*values, *children], strict=True)))


@cache  # not at registration, which comes before the class is made a dataclass
def _names(cls: Any, static: bool) -> tuple[str, ...]:
    return tuple(each.name for each in fields(cls) if each.metadata.get("static", False) == static)

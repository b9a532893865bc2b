"""The number of array operations that a JAX function makes one after another.

The function's jaxpr is run with a counter carried through its loops and branches.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

_NONE, _STEP, _TURN = np.array([[0, 0], [1, 0], [0, 1]])


def count_steps(function: Callable[..., Any], *arguments: Any, turns: bool = False) -> int:
    """A sort, a scatter or a sum over a whole array is one step. Or count loops' ``turns``."""
    closed = jax.make_jaxpr(function)(*arguments)
    counts = jax.jit(lambda *leaves: _run(closed, leaves)[1])(*jax.tree.leaves(arguments))
    return int(counts[int(turns)])


def _run(closed: Any, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    jaxpr, steps = closed.jaxpr, _NONE
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(names: Sequence[Any]) -> list[Any]:
        return [name.val if isinstance(name, Literal) else values[name] for name in names]

    for equation in jaxpr.eqns:
        outputs, more = _apply(equation.primitive, equation.params, read(equation.invars))
        values |= dict(zip(equation.outvars, outputs, strict=True))
        steps = steps + more
    return read(jaxpr.outvars), steps


def _apply(primitive: Any, params: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], Any]:
    match primitive.name:
        case "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

            def goes_on(state: tuple) -> Any:
                return _run(params["cond_jaxpr"], inputs[:first] + state[0])[0][0]

            def turn(state: tuple) -> tuple:
                carry, more = _run(params["body_jaxpr"], inputs[first:second] + state[0])
                return carry, state[1] + more + _TURN

            return lax.while_loop(goes_on, turn, (inputs[second:], _NONE))
        case "scan":
            first, n_carry = params["num_consts"], params["num_carry"]

            def visit(carry: list[Any], rows: list[Any]) -> tuple:
                outputs, more = _run(params["jaxpr"], inputs[:first] + carry + rows)
                return outputs[:n_carry], (outputs[n_carry:], more + _TURN)

            parts = inputs[first : first + n_carry], inputs[first + n_carry :]
            carry, (rows, steps) = lax.scan(visit, *parts, params["length"], params["reverse"])
            return carry + rows, steps.sum(axis=0)
        case "cond":
            branches = [lambda each=each: _run(each, inputs[1:]) for each in params["branches"]]
            return lax.switch(inputs[0], branches)
    for name in ("jaxpr", "call", "call_jaxpr"):
        if name in params:
            return _run(params[name], inputs)
    outputs = primitive.bind(*inputs, **params)
    return outputs if primitive.multiple_results else [outputs], _STEP

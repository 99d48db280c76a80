"""What one dataset needs."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from .._core.device.backend import AUTOTUNED
from .._core.device.memory import nbytes
from .._core.inputs import is_traced
from .._core.narrowing import order_only

# JAX's own names for primitives and their parameters, which tests/core/test_jax_names.py watches.
_LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_PRODUCTS = {"dot_general", "conv_general_dilated"}
_TEMPORARIES = 12  # of the largest size; tests/gpu holds every public function to it


class Plan(NamedTuple):
    """What tracing ``fn`` on one dataset shows."""

    fn: Callable[..., Any]
    arguments: tuple  # the types of one dataset, and of what all share
    result: Any
    io_bytes: int
    largest_bytes: int
    largest_factored: int  # the shorter side of a matrix
    batches_lapack: bool
    ranks: bool
    autotuned: bool  # whether it has a part that gains from that, or may
    closes_over_tracers: bool

    def peak_bytes(self, in_flight: int) -> int:
        """A bound that needs no compiler. It counts values that fusion never stores."""
        return max(in_flight * self.io_bytes + _TEMPORARIES * self.largest_bytes, 1)


def _equations(jaxpr: Any, cpu: bool) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        params = list(equation.params.values())
        if platforms := equation.params.get("branches_platforms"):
            pairs = zip(platforms, equation.params["branches"], strict=True)
            own = [branch for names, branch in pairs if ("cpu" in (names or ())) == cpu]
            params = own or params
        for param in params:
            for inner in param if isinstance(param, tuple) else (param,):
                inner = getattr(inner, "jaxpr", inner)
                if hasattr(inner, "eqns"):
                    yield from _equations(inner, cpu)


@functools.lru_cache(maxsize=32)
def _survey(jaxpr: Any, cpu: bool) -> tuple[int, int, bool, bool, bool]:
    """The fields of the plan that its equations show."""
    equations = list(_equations(jaxpr, cpu))
    sizes = [nbytes(v.aval) for e in equations for v in e.outvars if hasattr(v.aval, "shape")]
    factored = [e.invars[0].aval.shape for e in equations if e.primitive.name in _LAPACK]
    names = {e.params.get("name") for e in equations}
    # Ours all name their precision, so the others are the user's own.
    foreign = any(e.primitive.name in _PRODUCTS and not e.params["precision"] for e in equations)
    return (
        max(sizes, default=0),
        max((min(shape[-2:]) for shape in factored), default=0),
        any(math.prod(shape[:-2]) > 1 for shape in factored),
        inspect.unwrap(order_only).__name__ in names,
        foreign or bool(names & AUTOTUNED),
    )


def make_plan(fn: Callable[..., Any], item: Any, shared: tuple = (), *, cpu: bool) -> Plan:
    """For ``fn(item, *shared)`` on a CPU or an accelerator. Nothing is computed."""
    closed, result = jax.make_jaxpr(fn, return_shape=True)(item, *shared)
    arguments = item, *jax.eval_shape(lambda tree: tree, shared)
    io_bytes = nbytes((item, result))
    survey = _survey(closed.jaxpr, cpu)
    return Plan(fn, arguments, result, io_bytes, *survey, is_traced(closed.consts))

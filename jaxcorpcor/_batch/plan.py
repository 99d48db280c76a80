"""What one dataset needs, and how many go into each call."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from .._core.device.memory import nbytes
from .._core.inputs import is_traced
from .._core.narrowing import order_only

# JAX's own names for primitives and their parameters, which tests/core/test_jax_names.py watches.
_LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_TEMPORARIES = 12  # of the largest size; tests/gpu holds every public function to it


class Plan(NamedTuple):
    """What tracing ``fn`` on one dataset shows."""

    fn: Callable[..., Any]
    arguments: tuple  # the types of one dataset, and of what all share
    result: Any
    io_bytes: int
    largest_bytes: int
    batches_lapack: bool
    ranks: bool
    closes_over_tracers: bool

    def peak_bytes(self, in_flight: int) -> int:
        """A bound that needs no compiler. It counts values that fusion never stores."""
        return max(in_flight * self.io_bytes + _TEMPORARIES * self.largest_bytes, 1)


class Schedule(NamedTuple):
    """How a kind of device takes the datasets."""

    devices: tuple
    slots: int  # per device and call
    stride: int  # real datasets per call
    lanes: int  # calls under way at once
    map_chunk: Callable[[Callable[[Any], Any], Any, Array], Any]
    unsplit: bool = False  # whether each kernel keeps to one core


def equal_stride(total: int, capacity: int, multiple: int = 1) -> int:
    """Datasets per call, for calls of equal length whose number is a multiple of this."""
    calls = max(-(-total // (capacity * multiple)), 1) * multiple
    return max(-(-total // calls), 1)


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
def _survey(jaxpr: Any, cpu: bool) -> tuple[int, bool, bool]:
    """The fields of the plan that its equations show."""
    equations = list(_equations(jaxpr, cpu))
    sizes = [nbytes(v.aval) for e in equations for v in e.outvars if hasattr(v.aval, "shape")]
    batches_lapack = any(
        e.primitive.name in _LAPACK and math.prod(e.invars[0].aval.shape[:-2]) > 1
        for e in equations
    )
    ranks = any(e.params.get("name") == inspect.unwrap(order_only).__name__ for e in equations)
    return max(sizes, default=0), batches_lapack, ranks


def make_plan(fn: Callable[..., Any], item: Any, shared: tuple = (), *, cpu: bool) -> Plan:
    """For ``fn(item, *shared)`` on a CPU or an accelerator. Nothing is computed."""
    closed, result = jax.make_jaxpr(fn, return_shape=True)(item, *shared)
    arguments = item, *jax.eval_shape(lambda tree: tree, shared)
    io_bytes = nbytes((item, result))
    survey = _survey(closed.jaxpr, cpu)
    return Plan(fn, arguments, result, io_bytes, *survey, is_traced(closed.consts))

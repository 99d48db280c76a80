"""What one dataset needs, and how many go into each call."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Jaxpr

from .._core.inputs import is_traced

_LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}


class Plan(NamedTuple):
    """What tracing ``fn`` on one dataset shows."""

    result: Any
    io_bytes: int
    largest_bytes: int
    batches_lapack: bool
    ranks: bool
    closes_over_tracers: bool

    def peak_bytes(self, in_flight: int) -> int:
        """With room for a dozen temporaries of the largest size."""
        return max(in_flight * self.io_bytes + 12 * self.largest_bytes, 1)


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


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for param in equation.params.values():
            for inner in param if isinstance(param, tuple) else (param,):
                inner = getattr(inner, "jaxpr", inner)
                if isinstance(inner, Jaxpr):
                    yield from _equations(inner)


def _nbytes(shaped: Any) -> int:
    return math.prod(shaped.shape) * shaped.dtype.itemsize


@functools.lru_cache(maxsize=32)
def _survey(jaxpr: Jaxpr) -> tuple[int, bool, bool]:
    """The fields of the plan that its equations show."""
    equations = list(_equations(jaxpr))
    sizes = [_nbytes(v.aval) for e in equations for v in e.outvars if hasattr(v.aval, "shape")]
    batches_lapack = any(
        e.primitive.name in _LAPACK and math.prod(e.invars[0].aval.shape[:-2]) > 1
        for e in equations
    )
    ranks = any(e.params.get("name") == "ordinal_values" for e in equations)
    return max(sizes, default=0), batches_lapack, ranks


def make_plan(fn: Callable[..., Any], item: Any, shared: tuple = ()) -> Plan:
    """For ``fn(item, *shared)``. Nothing is computed."""
    closed, result = jax.make_jaxpr(fn, return_shape=True)(item, *shared)
    io_bytes = sum(map(_nbytes, jax.tree.leaves((item, result))))
    return Plan(result, io_bytes, *_survey(closed.jaxpr), is_traced(closed.consts))

"""A script for two CPU devices: the named cases equal their unsharded value and gradient."""

import contextlib
import functools
import inspect
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcorpcor as jc
from tests.helpers import assert_close
from tests.public_functions import CASES, LOWERED_ONLY

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
MESH = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))
PUBLIC = [(jc, name) for name in jc.__all__] + [
    (cls, name)
    for cls in (jc.ShrinkageFit, jc.Gaussian, jc.Prior)
    for name in vars(cls)
    if name[0] != "_"
]


def on_mesh(a, *spec):
    return jax.device_put(a, NamedSharding(MESH, P(*spec)))


def cotangent(leaf):
    if leaf.dtype.kind != "f":
        return np.zeros(leaf.shape, jax.dtypes.float0)
    return jnp.cos(3 * jnp.nan_to_num(leaf)) + 2


def with_gradient(call):
    """The leaves of the result, and then the gradients in the data and in a shared number."""

    def both(a, t):
        result, pull = jax.vjp(lambda a, t: jax.tree.leaves(call(a, t)), a, t)
        return [*result, *pull([cotangent(leaf) for leaf in result])]

    return jax.jit(both, keep_unused=True)


@contextlib.contextmanager
def arguments_sharded(axis):
    """Arrays are split as they enter the package, since the cases slice them first."""
    split = []

    def shard(a):
        if isinstance(a, list):
            return list(map(shard, a))
        if not isinstance(a, jax.Array) or not a.ndim or a.shape[axis] % 2:
            return a
        split.append(a.shape)
        spec = [None] * a.ndim
        spec[axis] = "d"
        return jax.sharding.reshard(a, NamedSharding(MESH, P(*spec)))

    def entering(fn):
        @functools.wraps(fn)
        def call(*args, **kwargs):
            if not jax.sharding.get_abstract_mesh().explicit_axes:  # a call from the package
                return fn(*args, **kwargs)
            return fn(*map(shard, args), **{name: shard(v) for name, v in kwargs.items()})

        return call

    with contextlib.ExitStack() as stack:
        for owner, name in PUBLIC:
            if inspect.isfunction(fn := getattr(owner, name)):
                stack.enter_context(mock.patch.object(owner, name, entering(fn)))
        yield
    assert split, "no argument could be split"


def assert_equal(actual, expected, case, how):
    for i, (ours, theirs) in enumerate(zip(actual, expected, strict=True)):
        assert ours.shape == theirs.shape, how
        if ours.dtype.kind != "i" or ours.ndim > 1:  # rounding may change a count of steps
            some_nan = not np.isnan(theirs).all()  # as for missing cells
            assert_close(ours, theirs, case.rtol / 10, f"{how}, leaf {i}", nan=some_nan, least=1)


def check(case):
    pair = np.stack([case.even(seed) for seed in range(2)])
    plain = with_gradient(case.call)
    alone = [jax.device_get(plain(a, 0.3)) for a in pair]
    for axis in {0, -1 if pair.ndim > 2 else 0}:
        with jax.set_mesh(MESH), arguments_sharded(axis):
            actual = with_gradient(case.call)(on_mesh(pair[0]), 0.3)
        assert_equal(actual, alone[0], case, f"axis {axis}")

    *stacked, by_number = map(np.stack, zip(*alone, strict=True))
    together = [*stacked, by_number.sum()]
    actual = with_gradient(jax.vmap(case.call, (0, None)))(on_mesh(pair, "d"), 0.3)
    assert_equal(actual, together, case, "vmap")

    @jax.shard_map(mesh=MESH, in_specs=(P("d"), P()), out_specs=P("d"))
    def on_each_device(a, t):
        return jax.tree.map(lambda leaf: leaf[None], case.call(a[0], t))

    with jax.set_mesh(MESH):
        actual = with_gradient(on_each_device)(on_mesh(pair, "d"), 0.3)
    assert_equal(actual, together, case, "shard_map")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, flush=True)
        check((CASES | LOWERED_ONLY)[name])
        jax.clear_caches()

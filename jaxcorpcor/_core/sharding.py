"""Running on a mesh. Estimators are written for one device, and this is all that they need.

On Explicit axes JAX wants a sharding for every contraction, sort and slice, so a function runs with
those axes made Auto, and only its results are given one. Inside ``shard_map`` every value has a
type that says whether it differs between devices, which a loop or a branch must not change.

JAX often renames these things. So a call without a mesh asks only whether there is one, and takes
a name that has gone for a no.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def _mesh(tree: Any = ()) -> Any:
    """The current mesh, or else the one that the arrays are on; None if there is neither."""
    with contextlib.suppress(AttributeError):
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
        for mesh in itertools.chain([jax.sharding.get_abstract_mesh()], meshes):
            if not mesh.empty:
                return mesh
    return None


def on_mesh(tree: Any) -> bool:
    """Whether there is a current mesh, or a JAX array among the leaves is on one."""
    return _mesh([leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]) is not None


def shards(x: Array) -> int:
    """The most devices that ``x`` may be split between, for XLA to partition."""
    if (mesh := _mesh(x)) is None:
        return 1
    return math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)


def gathered(x: Array) -> Array:
    """``x``, whole on each of the devices that it may be split between."""
    return lax.with_sharding_constraint(x, NamedSharding(_mesh(x), PartitionSpec()))


def inside_shard_map() -> bool:
    return (mesh := _mesh()) is not None and bool(mesh.manual_axes)


def _varying_axes(leaf: Any) -> frozenset:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def varying_axes(tree: Any) -> frozenset:
    """The ``shard_map`` axes along which any leaf differs."""
    leaves = jax.tree.leaves(tree) if inside_shard_map() else []
    return frozenset().union(*map(_varying_axes, leaves))


def varying(tree: T, axes: frozenset) -> T:
    """The same values, typed as differing along these axes too."""

    def cast(leaf: Any) -> Any:
        if not (new := tuple(axes - _varying_axes(leaf))):
            return leaf
        if not hasattr(lax, "pcast"):  # JAX 0.8.1 has only the older name.
            return vars(lax)["pvary"](leaf, new)
        return lax.pcast(leaf, new, to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def on_any_mesh(fn: Callable[[Any], T], arguments: Any) -> T:
    """``fn(arguments)``, however they are sharded. Its results go on to :func:`placed`."""
    if (mesh := _mesh(arguments)) is None or not mesh.explicit_axes:
        return fn(arguments)
    kinds = dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto)
    automatic = mesh.update_axis_types(kinds)
    with jax.sharding.use_abstract_mesh(automatic):
        return fn(jax.sharding.reshard(arguments, NamedSharding(automatic, PartitionSpec())))


def _first_array(tree: Any) -> Any:
    return next((kind for kind in map(jax.typeof, jax.tree.leaves(tree)) if kind.ndim), None)


def placed(results: T, arguments: Any, like: Any = None, *, whole: bool = False) -> T:
    """Results back on the Explicit axes of the arguments.

    Leading axes that a result shares with ``like`` are sharded as there. Without it, one axis of
    variables is sharded as the first argument's columns. All else is ``whole`` on every device.
    """
    if (mesh := _mesh(arguments)) is None or not mesh.explicit_axes:
        return results
    like, data = _first_array(like), _first_array(arguments)

    def spec(shape: tuple[int, ...]) -> list:
        if like is not None:
            shared = itertools.takewhile(
                lambda k: like.shape[k] == shape[k], range(like.ndim)[: len(shape)]
            )
            return [like.sharding.spec[k] for k in shared]
        if whole or data is None or shape.count(p := data.shape[-1]) != 1:
            return []
        return [data.sharding.spec[-1] if size == p else None for size in shape]

    shardings = jax.tree.map(lambda y: NamedSharding(mesh, PartitionSpec(*spec(y.shape))), results)
    return jax.sharding.reshard(results, shardings)


def split_like(results: T, datasets: Any) -> T:
    """Concrete results, split between devices as the datasets are, if those are on a mesh."""
    sharding = getattr(jax.tree.leaves(datasets)[0], "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return results
    return jax.device_put(results, NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1])))

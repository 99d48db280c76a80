"""What every public function promises, checked over one table."""

import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import assert_gradient, count_compilations, weighted_sum
from tests.public_functions import CASES, LOWERED_ONLY

over_cases = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
over_all = pytest.mark.parametrize(
    "case", (CASES | LOWERED_ONLY).values(), ids=CASES | LOWERED_ONLY
)


def floats(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"]


def test_the_table_holds_every_public_function():
    public = {name for name in jc.__all__ if inspect.isfunction(getattr(jc, name))}
    assert public - {name.split("-")[0] for name in CASES | LOWERED_ONLY} == {
        "batched",
        "running_init",
    }


@over_cases
def test_compiled_once_and_mapped_with_a_bad_neighbour(case):
    first, second, bad = (case.make(seed) for seed in range(3))
    bad.flat[1] = np.inf
    alone = [case.call(first, 0.3)]
    with count_compilations() as compilations:
        alone.append(case.call(second, np.float64(0.25)))
    assert not compilations

    together = jax.jit(jax.vmap(case.call))(
        np.stack([first, second, bad]), np.array([0.3, 0.25, 0.3])
    )
    members = [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], together) for i in range(3)]
    for member, expected in zip(members, alone, strict=False):
        assert getattr(member, "converged", np.True_).all()
        chex.assert_trees_all_equal_shapes_and_dtypes(member, expected)
        chex.assert_trees_all_close(floats(member), floats(expected), rtol=1e-6, atol=1e-7)
    if case.finite_only:
        for leaf in jax.tree.leaves(members[2]):
            assert {"f": np.isnan, "b": np.logical_not, "i": np.signbit}[leaf.dtype.kind](
                leaf
            ).all()
        with pytest.raises(ValueError, match=r"infinit|symmetric|outside|NaN in most"):
            case.call(bad, 0.3)


@over_cases
def test_derivatives_equal_finite_differences(case):
    a = case.make(0)
    if floats(jax.eval_shape(case.call, a, 0.3)):
        gradient, _ = assert_gradient(case.call, a, 0.3, rtol=case.rtol, step=1e-5, forward=True)
        assert np.all(np.asarray(gradient)[np.isnan(a)] == 0)
    else:
        tangent = jax.jit(lambda a: jax.jvp(lambda a: case.call(a, 0.3), (a,), (a,))[1])(a)
        assert tangent.dtype == jax.dtypes.float0


@over_all
def test_dtype_is_kept(case):
    shape = case.make(0).shape
    for given, kept in (("float32", "float32"), ("float16", "float32"), ("int32", "float64")):
        with jax.numpy_dtype_promotion("strict" if given == kept else "standard"):
            result = jax.eval_shape(case.call, jax.ShapeDtypeStruct(shape, given), 0.3)
        assert {leaf.dtype.name for leaf in floats(result)} <= {kept}


def unfit_for_a_gpu(text):
    """Calls that need the host, and products that a GPU would round to fewer digits."""
    calls = re.findall(r"custom_call @(\w*(?:callback|lapack)\w*)", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    return calls + [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@over_all
def test_lowers_for_cuda_batched_and_differentiated(case):
    def loss(a):
        result = case.call(a, 0.3)
        return jnp.float32(weighted_sum(result)), result

    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
        batch = jax.ShapeDtypeStruct((4, *case.make(0).shape), jnp.float32)
        flat = jax.jit(lambda a: jax.tree.leaves(program(a)))
        text = jax.export.export(flat, platforms=["cuda"])(batch).mlir_module()
    assert not unfit_for_a_gpu(text)


@pytest.mark.parametrize(
    "fn", [jnp.linalg.cholesky, lambda m: m @ m, lambda m: jax.pure_callback(np.sin, m, m)]
)
def test_that_check_finds_what_it_looks_for(fn):
    assert unfit_for_a_gpu(
        jax.jit(fn).trace(np.eye(3)).lower(lowering_platforms=("cpu",)).as_text()
    )


def test_composes_with_scan():
    xs = np.stack([CASES["pcor_shrink"].make(seed) for seed in range(3)])
    total, _ = jax.lax.scan(lambda t, x: (t + jc.pcor_shrink(x), None), jnp.zeros((9, 9)), xs)
    chex.assert_trees_all_close(total, sum(jc.pcor_shrink(x) for x in xs), atol=1e-12)

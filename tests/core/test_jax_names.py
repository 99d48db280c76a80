"""JAX renames things. That must break one feature and not all, and a test must say which."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import lu_factor, solve_triangular

import jaxcorpcor as jc
from jaxcorpcor._batch.plan import make_plan
from jaxcorpcor._core.control import rarely
from jaxcorpcor._core.device.backend import per_platform, quick_options
from jaxcorpcor._core.device.host import thread_pool, thread_settings
from tests.helpers import count_compilations, finish, start_python


def plan(fn, *shape, cpu=True):
    return make_plan(jax.jit(fn), jax.ShapeDtypeStruct(shape, np.float32), cpu=cpu)


FACTORISATIONS = {
    **{name: getattr(jnp.linalg, name) for name in ("cholesky", "eigh", "qr", "svd")},
    "lu": lu_factor,
    "triangular_solve": lambda m: solve_triangular(m, m),
}


@pytest.mark.parametrize("fn", FACTORISATIONS.values(), ids=FACTORISATIONS)
def test_a_plan_finds_a_batched_factorisation(fn):
    assert plan(jax.vmap(fn), 2, 3, 3).batches_lapack and not plan(fn, 3, 3).batches_lapack


def test_a_plan_finds_a_use_of_ranks():
    assert plan(lambda x: jc.cor(x, method="spearman"), 5, 2).ranks
    assert plan(jc.rank_inverse_normal, 5, 2).ranks and not plan(jc.cor, 5, 2).ranks


@pytest.mark.cpu
def test_a_plan_follows_the_branch_of_its_platform():
    def fn(x):
        return per_platform(lambda cpu: jnp.tile(x, 10 if cpu else 1000).sum())

    assert [plan(fn, 1, cpu=cpu).largest_bytes for cpu in (True, False)] == [40, 4000]


def test_a_rare_repair_stays_a_branch_under_vmap():
    fn = jax.jit(jax.vmap(lambda x: rarely(x < 0, jnp.sin, x)))
    assert "stablehlo.case" in fn.lower(np.ones(3)).as_text()


def test_settings_reach_another_thread_but_guards_do_not():
    def seen():
        with settings():
            return (
                jax.config.jax_default_matmul_precision,
                jax.config.jax_transfer_guard_host_to_device,
            )

    with jax.default_matmul_precision("float32"), jax.transfer_guard_host_to_device("disallow"):
        settings = thread_settings()
    precision, guard = thread_pool(1).submit(seen).result()
    assert precision == "float32" and guard != "disallow"


def test_xla_knows_an_option_for_compiling_quickly():
    assert quick_options()


def test_the_tests_count_of_compilations_sees_one():
    with count_compilations() as compilations:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(compilations) == 1


def test_the_main_calls_need_nothing_that_is_experimental_or_for_sharding():
    script = """
import jax, jax.extend.core, numpy as np
gone = {
    jax.lax: "pcast pvary",
    jax.sharding: "AxisType get_abstract_mesh use_abstract_mesh reshard",
    jax.extend.core: "Jaxpr",
    jax.export: "register_namedtuple_serialization",
    jax.lax.linalg: "cholesky_p eigh_p",
    jax.custom_batching: "custom_vmap",
    jax.custom_derivatives: "SymbolicZero zero_from_primal",
}
for module, names in gone.items():
    for name in names.split():
        vars(module).pop(name, None)
jax.typeof = lambda value: object()

import jaxcorpcor as jc
xs = np.random.default_rng(0).normal(size=(2, 9, 3))
r = np.stack([0.8 * np.corrcoef(x.T) + 0.2 * np.eye(3) for x in xs])
inverses = jc.batched(lambda x: jc.invcor_shrink(x, lam=0.2), xs)
np.testing.assert_allclose(inverses, np.linalg.inv(r), atol=1e-5)
pairwise = jax.vmap(lambda x: jc.cor(x, use="pairwise"))(xs)
np.testing.assert_allclose(0.8 * pairwise + 0.2 * np.eye(3), r, atol=1e-5)
assert jc.nearest_correlation(r[0]).converged
"""
    finish(start_python("-c", script))

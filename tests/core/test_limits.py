"""Work that cannot fit, or cannot end, is refused at once."""

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._core.device import memory
from tests.helpers import assert_close, count_compilations, data, finish, start_python

WIDE = data(5, 300_000)
GAPS = np.where(np.arange(300_000) == 7, [[np.nan], [0], [0], [0], [0]], 0) + WIDE


@pytest.mark.parametrize(
    "call",
    [
        jc.cor_shrink,
        jc.cor,
        jc.ledoit_wolf,
        lambda x: jc.shrinkage_fit(x).invcov(),
        lambda x: jax.vmap(jc.pcor_shrink)(x[None]),
        lambda x: jc.batched(jc.cov_shrink, x[None]),
        lambda x: jc.running_init(x.shape[1]),
    ],
)
def test_a_result_that_cannot_fit(call):
    with pytest.raises(ValueError, match=r"needs about [\d,]+ GB of memory"):
        call(WIDE)


@pytest.mark.parametrize(
    ("call", "p", "limit"),
    [
        (lambda x: jc.cor_shrink(x, missing="em"), 2_000, "1,000"),
        (jc.corshrink_data, 60_000, "5,000"),
        (lambda x: jc.cor(x, use="pairwise"), 60_000, "46,340"),
        (lambda x: jc.graphical_lasso(np.eye(x.shape[1], dtype="f"), 0.1), 5_001, "5,000"),
    ],
)
def test_work_past_its_limit(call, p, limit):
    with pytest.raises(ValueError, match=f"at most {limit} columns"):
        call(GAPS[:, :p])


def test_complete_data_need_no_em_at_any_width():
    x = WIDE[:, :2000]
    assert_close(jc.shrinkage_fit(x, missing="em", lam_var=None).var, jc.var_shrink(x), 1e-12)


@pytest.mark.slow
def test_temporaries_count_and_the_check_compiles_nothing_twice(monkeypatch):
    x = data(5, 4500)
    jc.var_shrink(x)
    with monkeypatch.context() as patch, count_compilations() as compilations:
        jc.cor_shrink(x, lam=0.5)
        assert len(compilations) <= 1
        patch.setattr(memory, "host_memory", lambda: 4e8)
        with pytest.raises(ValueError, match=r"Computing cor needs.*O\(np\)"):
            jc.cor(x, use="pairwise")


@pytest.mark.slow
def test_a_cap_on_the_address_space_is_known():
    script = """
import resource, numpy as np, jaxcorpcor as jc
x = np.random.default_rng(0).normal(size=(5, 46_000))
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
try:
    jc.cor_shrink(x)
except ValueError as error:
    print(error)
"""
    assert "needs about 8.46 GB" in finish(start_python("-c", script))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_mapped_models_do_not_wait_for_each_other_forever():
    script = """
import jax, numpy as np, jaxcorpcor as jc
x = np.random.default_rng(0).normal(size=(256, 48, 200))
fits = jax.vmap(lambda x: jc.gaussian_fit(x, target="identity"))(x)
for fn, xs in (
    (lambda x: jc.shrinkage_lda(x, np.arange(48) % 3, classes=3), x),
    (lambda x: jc.shrinkage_cca(x[:, :100], x[:, 100:]), x),
    (lambda x: jc.kl_divergence(jc.shrinkage_fit(x), jc.shrinkage_fit(x[1:])), x),
    (lambda pair: jc.kl_divergence(*pair), (fits, fits[::-1])),
):
    mapped = jax.jit(jax.vmap(fn))
    print([np.isfinite(jax.tree.leaves(mapped(xs))[0]).all() for _ in range(10)].count(True))
"""
    assert finish(start_python("-c", script)).split() == ["10"] * 4

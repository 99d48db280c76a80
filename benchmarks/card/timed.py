"""The workloads, in float32, and their times beside those of their peers."""

import functools
import importlib.util
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor._pooled.pool import vague_pool

from ..measure import seconds
from . import data, peers

_RUNS, _LONG_ENOUGH = 9, 1.0  # the most after the first, and the seconds after which three will do


class Sizes(NamedTuple):
    """Inputs of their full size, or of a small one."""

    small: bool

    def of(self, size: int) -> int:
        return max(round(size**0.45), 4) if self.small else size

    def genes(self, count: int) -> np.ndarray:
        return data.genes(self.of(count), self.small)

    def normal(self, *shape: int) -> np.ndarray:
        """With one factor that all columns share."""
        rng, shape = np.random.default_rng(0), tuple(map(self.of, shape))
        return rng.standard_normal(shape, "f4") + rng.standard_normal((*shape[:-1], 1), "f4")

    def correlations(self) -> np.ndarray:
        return np.stack([np.corrcoef(x.T) for x in self.normal(1024, 200, 54)]).astype("f4")


class Work(NamedTuple):
    """``ours`` makes the function to time from the input. Goals are in ms, on an H100."""

    make: Callable[[Sizes], np.ndarray]
    ours: Callable[[np.ndarray], Callable[[Any], Any]]
    goal: float | None = None
    peer: Callable[[Any, Any], Any] | None = None
    eager: bool = False  # whether PyTorch runs the peer without compiling it
    gradient: bool = False
    on_host: bool = False


def _mapped(fn: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    return lambda _: jax.jit(jax.vmap(fn))


def _as_it_is(fn: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    return lambda _: fn


def _residuals(x: np.ndarray) -> Any:
    covariates = jax.random.normal(jax.random.key(0), (x.shape[1], min(20, x.shape[1] // 16)))
    fn = jax.jit(jax.vmap(jc.residualize, (0, None)))
    return lambda genes: fn(genes, covariates)


def _pooled(x: np.ndarray) -> Any:
    return functools.partial(jc.pooled_cor, pool=jc.learn_pool(x[:108]))


def _log_prob(x: Any) -> Any:
    return jc.shrinkage_fit(x[: 4 * len(x) // 5]).log_prob(x[4 * len(x) // 5 :]).sum()


def _whiten(x: Any) -> Any:
    return jnp.sum(jc.gaussian_fit(x, target="diagonal", lam=0.5, eps=1e-5).whiten(x) ** 3)


def _halves(x: Any) -> Any:
    return jc.compare_cor(x, np.arange(len(x)) < len(x) // 2)


def _genes(count: int) -> Callable[[Sizes], np.ndarray]:
    return lambda sizes: sizes.genes(count)


def _normal(*shape: int) -> Callable[[Sizes], np.ndarray]:
    return lambda sizes: sizes.normal(*shape)


pearson = functools.partial(jc.cor, use="pairwise")
_corshrink = _as_it_is(functools.partial(jc.batched, jc.corshrink_data))
_ranks = _as_it_is(functools.partial(jc.batched, jc.rank_inverse_normal))
_pcor = _mapped(jc.pcor_shrink)
WORK = {
    "Pairwise Pearson, 4,096 genes": Work(_genes(4096), _mapped(pearson), 6, peers.pearson),
    "`cor2pcor`, 1,024 of 54 columns": Work(
        Sizes.correlations, _mapped(jc.cor2pcor), 0.6, peers.cor2pcor, eager=True
    ),
    "`pseudoinverse`, the same": Work(
        Sizes.correlations, _mapped(jc.pseudoinverse), 6, peers.eigh, eager=True
    ),
    "`nonlinear_shrinkage`, 1,024 of 948 x 54": Work(
        _normal(1024, 948, 54), _mapped(jc.nonlinear_shrinkage), 8
    ),
    "`residualize` on 20 covariates, 256 genes": Work(_genes(256), _residuals, 256 * 0.03),
    "EM, 32 genes": Work(_genes(32), _mapped(functools.partial(jc.cor_shrink, missing="em")), 128),
    "CorShrink, 2,048 genes": Work(_genes(2048), _corshrink, 30),
    "`pooled_cor` with its pool, 2,048 genes": Work(_genes(2048), _pooled, 25),
    "`rank_inverse_normal`, 2,048 genes": Work(_genes(2048), _ranks, 8),
    "`pooled_cor`, host to host, 16,384 genes": Work(_genes(16_384), _pooled, 500, on_host=True),
    "CorShrink, host to host, 16,384 genes": Work(_genes(16_384), _corshrink, 800, on_host=True),
    "`pcor_shrink`, 4,096 of 948 x 54": Work(_normal(4096, 948, 54), _pcor, 2.8, peers.pcor_shrink),
    "`pcor_shrink`, 256 of 100 x 500": Work(_normal(256, 100, 500), _pcor, 1.8, peers.pcor_shrink),
    "`pcor_shrink`, one 948 x 20,000": Work(
        _normal(948, 20_000), _as_it_is(jc.pcor_shrink), 24, peers.pcor_shrink, eager=True
    ),
    "`log_prob` with its gradient, 128 x 200,000": Work(
        _normal(160, 200_000), _as_it_is(_log_prob), 1.8, peers.log_prob, gradient=True
    ),
    "`whiten` with its gradient, 128 x 2,048": Work(
        _normal(128, 2048), _as_it_is(_whiten), 2.1, peers.whiten, gradient=True
    ),
    "`cor` of 948 x 20,000": Work(
        _normal(948, 20_000), _as_it_is(jc.cor), 10, peers.corrcoef, eager=True
    ),
    "`cor_test` of 948 x 4,000": Work(_normal(948, 4000), _as_it_is(jc.cor_test)),
    "`compare_cor` of the same": Work(
        _normal(948, 4000), _as_it_is(_halves), None, peers.fisher_z, eager=True
    ),
    "`strongest_pairs` of 948 x 20,000": Work(
        _normal(948, 20_000), _as_it_is(jc.strongest_pairs), None, peers.strongest, eager=True
    ),
}
# Goals in seconds.
FIRST_CALLS = {"learn_pool": 8, "pooled_cor": 4, "corshrink_data": 4, "rank_inverse_normal": 1}


def _median_ms(call: Callable[[], Any], once: bool) -> float:
    times = [seconds(call)]
    while not once and len(times) <= _RUNS and (len(times) <= 3 or sum(times[1:]) < _LONG_ENOUGH):
        times.append(seconds(call))
    return 1e3 * statistics.median(times[1:] or times)


def _by_torch(work: Work, x: np.ndarray) -> Callable[[], Any]:
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    tensor = torch.as_tensor(x, device=device).requires_grad_(work.gradient)
    assert work.peer is not None
    fn = functools.partial(work.peer, torch)
    fn = fn if work.eager or device == "cpu" else torch.compile(fn)

    def call() -> None:
        torch.autograd.grad(fn(tensor), tensor) if work.gradient else fn(tensor)
        getattr(torch, device).synchronize()

    return call


def time_work(title: str, small: bool, once: bool = False) -> dict[str, Any]:
    """Median times after the first call. With ``once`` it only fills the compilers' caches."""
    work = WORK[title]
    x = work.make(Sizes(small))
    given = x if work.on_host else jnp.asarray(x)

    def of_jax(fn: Callable[[Any], Any]) -> float:
        fn = jax.jit(jax.value_and_grad(fn)) if work.gradient else fn
        return _median_ms(lambda: fn(given), once)

    found: dict[str, Any] = {"time": of_jax(work.ours(x)), "unit": "ms", "goal": work.goal}
    if work.peer is None:
        return found
    with jax.default_matmul_precision("highest"):
        found["peers"] = {"bare JAX": of_jax(jax.jit(functools.partial(work.peer, jnp)))}
    torch = "PyTorch" + ", eager" * work.eager
    try:
        installed = importlib.util.find_spec("torch")
        found["peers"][torch] = _median_ms(_by_torch(work, x), once) if installed else "missing"
    except Exception as error:  # its compiler has errors of its own, which must not cost our time
        found["peers"][torch] = f"failed ({type(error).__name__})"
    return found


def first_call(name: str, small: bool) -> dict[str, Any]:
    """In a process that has compiled nothing, on 2,048 genes on the device."""
    x, fn = jax.block_until_ready(jnp.asarray(Sizes(small).genes(2048))), getattr(jc, name)
    if name == "pooled_cor":
        fn = functools.partial(fn, pool=vague_pool(x.shape[2]))
    elif name != "learn_pool":
        fn = functools.partial(jc.batched, fn)
    return {"time": seconds(lambda: fn(x)), "unit": "s", "goal": FIRST_CALLS[name]}

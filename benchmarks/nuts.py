"""A fit as the mass matrix of NUTS, beside NumPyro's own adaptation, with few warm-up draws."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxcorpcor as jc

from .measure import describe_machine, print_table

DIMENSIONS, WARMUP, DRAWS = 200, 150, 500
_RETUNE = 50  # of the warm-up, for the step size under the new matrix
_SETTLING = 25  # first draws, still on their way from the start

Potential = Callable[[Array], Array]


def normal(cov: np.ndarray) -> Potential:
    precision = jnp.asarray(np.linalg.inv(cov))
    return lambda q: q @ precision @ q / 2


def posteriors(rng: np.random.Generator) -> dict[str, Potential]:
    p = DIMENSIONS
    loadings, units = 2 * rng.normal(size=(p, 3)), np.exp(rng.normal(size=p) / 2)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    x, beta = rng.normal(size=(100, p)) + rng.normal(size=(100, 1)), rng.normal(size=p)
    signed = jnp.asarray(x * np.where(x @ beta + rng.logistic(size=100) > 0, 1, -1)[:, None])
    covariances = {
        "Three strong factors": loadings @ loadings.T + np.eye(p),
        "AR(1) with 0.95": 0.95**lags,
        "Independent": np.eye(p),
    }
    return {name: normal(cov * np.outer(units, units)) for name, cov in covariances.items()} | {
        "Logistic regression on 100 correlated rows": lambda q: (
            q @ q / 2 + jax.nn.softplus(-signed @ q).sum()
        )
    }


def chain(potential: Potential, key: Array, start: Array, warmup: int, **options: Any) -> MCMC:
    kernel = NUTS(potential_fn=potential, **options)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=DRAWS, progress_bar=False)
    mcmc.warmup(key, init_params=start, collect_warmup=True)
    return mcmc


def efficiency(potential: Potential, method: Any, seed: int) -> float:
    """Effective samples of the worst coordinate per 1,000 gradients, after the warm-up."""
    first, second, third = jax.random.split(jax.random.key(seed), 3)
    start = jnp.zeros(DIMENSIONS)
    if method in ("diagonal", "dense"):
        mcmc = chain(potential, first, start, WARMUP, dense_mass=method == "dense")
    else:
        draws = chain(potential, first, start, WARMUP - _RETUNE).get_samples()[_SETTLING:]
        mass = {"inverse_mass_matrix": jc.cov_shrink(draws, lam=method), "dense_mass": True}
        mcmc = chain(potential, second, draws[-1], _RETUNE, adapt_mass_matrix=False, **mass)
    mcmc.run(third, init_params=start, extra_fields=("num_steps",))
    effective = effective_sample_size(np.asarray(mcmc.get_samples())[None])
    return float(1000 * effective.min() / mcmc.get_extra_fields()["num_steps"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    methods = {
        "NumPyro, diagonal": "diagonal",
        "NumPyro, dense": "dense",
        "`cov_shrink`": None,
        'with `lam="likelihood"`': "likelihood",
    }

    def row(name: str) -> list[str]:
        found = [
            [efficiency(posteriors(np.random.default_rng(s))[name], method, s) for s in seeds]
            for method in methods.values()
        ]
        jax.clear_caches()
        return [name, *(f"{v:.2g}" for v in np.median(found, axis=1))]

    print(describe_machine())
    print_table(["Posterior", *methods], map(row, posteriors(np.random.default_rng(0))))


if __name__ == "__main__":
    main()

"""Whether an encoder keeps its features apart when it is trained through a whitening loss.

An MLP maps two noisy views of scikit-learn's digits to 16 features, and is trained in float32 by
Adam to make them agree. The effective rank is the exponential of the entropy of the eigenvalues of
the features' correlation matrix, on held-out images.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import jaxcorpcor as jc

from .measure import print_table

FEATURES, BATCH, STEPS, NOISE, EPS = 16, 128, 2000, 0.2, 1e-5

Loss = Callable[[Array, Array], Array]


def w_mse(fit: Callable[[Array], Any]) -> Loss:
    """Ermolov et al. (2021): the distance of the whitened views, each scaled to length 1."""

    def loss(*views: Array) -> Array:
        a, b = (fit(h).whiten(h) for h in views)
        a, b = (z / jnp.linalg.norm(z, axis=1, keepdims=True) for z in (a, b))
        return jnp.mean(jnp.sum((a - b) ** 2, axis=1))

    return loss


def with_decorrelation(a: Array, b: Array) -> Array:
    """W-MSE is the same for any linear map of the features. This term prefers uncorrelated ones."""
    g = jc.gaussian_fit(a, target="identity", lam=0, eps=EPS)
    return _gaussian("identity", 0)(a, b) + 0.3 * (jnp.log(g.var).sum() - g.logdet()) / FEATURES


def cca(lam: Callable[[Array], Any]) -> Loss:
    return lambda a, b: -jnp.sum(jnp.abs(jc.shrinkage_cca(a, b, lam=lam(jnp.hstack([a, b]))).cor))


def _gaussian(target: str, lam: float | None) -> Loss:
    return w_mse(functools.partial(jc.gaussian_fit, target=target, lam=lam, eps=EPS, hold=True))


LOSSES: dict[str, Loss] = {
    "W-MSE, `lam=0`, with the decorrelating term": with_decorrelation,
    "W-MSE, `lam=0`": _gaussian("identity", 0),
    'W-MSE, `"diagonal"` with `lam=0.01`': _gaussian("diagonal", 0.01),
    'W-MSE, `"diagonal"` with its own λ': _gaussian("diagonal", None),
    "W-MSE, `shrinkage_fit` with its own λ": w_mse(functools.partial(jc.shrinkage_fit, eps=EPS)),
    "`shrinkage_cca` with its own λ": cca(lambda _: None),
    "`shrinkage_cca` with that λ held still": cca(
        lambda h: jax.lax.stop_gradient(jc.estimate_lambda(h))
    ),
    "`shrinkage_cca` with `lam=0.001`": cca(lambda _: 0.001),
}


def encode(params: list[Array], x: Array) -> Array:
    return jax.nn.relu(x @ params[0] + params[1]) @ params[2]


@functools.partial(jax.jit, static_argnums=0)
def train(loss: Loss, x: Array, seed: int) -> list[Array]:
    first, second, order = jax.random.split(jax.random.key(seed), 3)
    params = [jax.random.normal(first, (64, 128)) / 8, jnp.zeros(128)]
    params.append(jax.random.normal(second, (128, FEATURES)) / 128**0.5)
    adam = optax.adam(3e-3)

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        rows, noise = jax.random.split(key)
        views = jax.random.choice(rows, x, (BATCH,))
        views = views + NOISE * jax.random.normal(noise, (2, *views.shape))
        gradient = jax.grad(lambda params: loss(*encode(params, views)))(carry[0])
        updates, state = adam.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, adam.init(params)), jax.random.split(order, STEPS))[0][0]


def run(loss: Loss, seed: int) -> tuple[float, float]:
    """The effective rank, and the accuracy in % of five nearest neighbours."""
    x, y = load_digits(return_X_y=True)
    x, held = jnp.asarray(x / 16), np.arange(len(y)) % 5 == 0
    h = np.asarray(encode(train(loss, x[~held], seed), x), float)
    shares = np.maximum(np.linalg.eigvalsh(np.corrcoef(h[held].T)), 1e-12) / FEATURES
    right = KNeighborsClassifier().fit(h[~held], y[~held]).score(h[held], y[held])
    return float(np.exp(-shares @ np.log(shares))), 100 * right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    seeds = parser.parse_args().seeds

    def row(name: str) -> list[str]:
        found = np.array([run(LOSSES[name], seed) for seed in seeds])
        return [name, *(f"{v.min():.1f} to {v.max():.1f}" for v in found.T)]

    print_table(["Loss", "Effective rank of 16", "Accuracy, %"], map(row, LOSSES))


if __name__ == "__main__":
    main()

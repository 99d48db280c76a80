"""A whitening layer on scikit-learn's digits, beside batch normalisation and Newton-Schulz.

The network is 128 ReLU units, the layer, and a linear classifier. It is trained in float32 by plain
SGD on batches of 32, and tested on every fifth image with the layer's running statistics.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_digits

import jaxcorpcor as jc

from .measure import describe_machine, print_table, seconds

UNITS, BATCH, STEPS, EPS, DECAY = 128, 32, 1000, 1e-5, 0.95
SETTINGS = list(itertools.product((0.0, -0.5), (0.1, 1.0)))  # the units' first bias; the rate


class Layer(NamedTuple):
    start: Any
    train: Callable[[Any, Array], tuple[Array, Any]]
    test: Callable[[Any, Array], Array]


def shrinkage(target: str, lam: float | None) -> Layer:
    """The test uses the mean intensity of the batches, which the classifier has learnt with."""

    def train(state: Any, h: Array) -> tuple[Array, Any]:
        g = jc.gaussian_fit(h, target=target, lam=lam, eps=EPS, hold=True)
        used = DECAY * state[1] + (1 - DECAY) * g.lam
        return g.whiten(h), (jc.running_update(state[0], h, decay=DECAY), used)

    def test(state: Any, h: Array) -> Array:
        return jc.gaussian_fit(state[0], target=target, lam=state[1], eps=EPS).whiten(h)

    return Layer((jc.running_init(UNITS), jnp.zeros(())), train, test)


def by_hand(matrix: Callable[[Array], Array]) -> Layer:
    """Running means of the mean, and of the matrix that is made from the centred batch."""

    def train(state: Any, h: Array) -> tuple[Array, Any]:
        own = h.mean(axis=0), matrix(h - h.mean(axis=0))
        return test(own, h), jax.tree.map(lambda a, b: DECAY * a + (1 - DECAY) * b, state, own)

    def test(state: Any, h: Array) -> Array:
        return (h - state[0]) @ state[1]

    return Layer((jnp.zeros(UNITS), jnp.eye(UNITS)), train, test)


def batch_norm(centered: Array) -> Array:
    return jnp.diag(jax.lax.rsqrt(jnp.mean(centered**2, axis=0) + EPS))


def newton_schulz(centered: Array) -> Array:
    cov = centered.T @ centered / len(centered) + EPS * jnp.eye(UNITS)
    root = jnp.eye(UNITS)
    for _ in range(5):
        root = 1.5 * root - 0.5 * root @ root @ root @ cov / jnp.trace(cov)
    return root / jnp.sqrt(jnp.trace(cov))


def accuracy(layer: Layer, seed: Array, bias: float, rate: float, steps: int = STEPS) -> Array:
    """Of one run, or NaN if its parameters did not stay finite."""
    x, y = (jnp.asarray(v) for v in load_digits(return_X_y=True))
    x, held = x / 16, np.arange(len(y)) % 5 == 0
    first, second, order = jax.random.split(jax.random.key(seed), 3)
    params = [
        jax.random.normal(first, (64, UNITS)) / 8,
        jnp.full(UNITS, bias),
        jax.random.normal(second, (UNITS, 10)) / UNITS**0.5,
        jnp.zeros(10),
    ]

    def loss(params: list, state: Any, rows: Array) -> tuple[Array, Any]:
        white, state = layer.train(state, jax.nn.relu(x[rows] @ params[0] + params[1]))
        scores = jax.nn.log_softmax(white @ params[2] + params[3])
        return -scores[jnp.arange(BATCH), y[rows]].mean(), state

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        gradient, state = jax.grad(loss, has_aux=True)(*carry, rows)
        return (jax.tree.map(lambda p, g: p - rate * g, carry[0], gradient), state), None

    batches = jax.random.choice(order, np.flatnonzero(~held), (steps, BATCH))
    params, state = jax.lax.scan(step, (params, layer.start), batches)[0]
    scores = layer.test(state, jax.nn.relu(x[held] @ params[0] + params[1])) @ params[2] + params[3]
    return jnp.where(
        jnp.isfinite(scores).all(), jnp.mean(scores.argmax(axis=1) == y[held]), jnp.nan
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    seeds = parser.parse_args().seeds
    layers = {
        "Batch normalisation": by_hand(batch_norm),
        "Five Newton-Schulz steps": by_hand(newton_schulz),
        **{
            f"`target={target!r}, lam={lam}`".replace("'", '"'): shrinkage(target, lam)
            for target in ("diagonal", "identity")
            for lam in (0.5, None)
        },
    }
    times: list[float] = []

    def row(name: str) -> list[str]:
        run = jax.jit(functools.partial(accuracy, layers[name]))
        found = 100 * np.array([[run(seed, *setting) for seed in seeds] for setting in SETTINGS])
        times.append(seconds(lambda: run(0, *SETTINGS[0])))
        finished = [v[np.isfinite(v)] for v in found]
        cells = [f"{v.min():.1f} to {v.max():.1f}" if len(v) else "" for v in finished]
        return [name, str(np.isfinite(found).sum()), *cells, f"{times[-1] / times[0]:.0f}"]

    print(describe_machine())
    header = [f"Bias {bias:g}, rate {rate:g}" for bias, rate in SETTINGS]
    print_table(["Test accuracy, %", "Runs finished", *header, "Time"], map(row, layers))


if __name__ == "__main__":
    main()

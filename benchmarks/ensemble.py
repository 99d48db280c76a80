"""An ensemble Kalman filter on Lorenz 96, with ``distance=`` and with a taper tuned on the truth.

There are 40 variables, observed with unit noise every 0.05. Each gets its best inflation.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcorpcor as jc

from .measure import print_table

P, INFLATIONS, WIDTHS = 40, (1.02, 1.05, 1.08, 1.12), (2.0, 3.0, 4.0, 6.0, 8.0, 12.0)
_APART = np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
DISTANCE = np.minimum(_APART, P - _APART).astype(np.float32)

Covariance = Callable[[Array, Array], Array]


def advance(x: Array) -> Array:
    def slope(x: Array) -> Array:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8

    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))


def tapered(members: Array, width: Array) -> Array:
    """By Gaspari and Cohn's function."""
    r = DISTANCE / width
    near = jnp.polyval(jnp.array([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1]), r)
    far = jnp.polyval(jnp.array([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4]), r) - 2 / 3 / r
    return jc.cov(members) * jnp.where(r < 1, near, jnp.where(r < 2, far, 0))


COVARIANCES: dict[str, Covariance] = {
    "`distance=`": lambda members, _: jc.gaussian_fit(members, distance=DISTANCE).cov(),
    "A tuned taper": tapered,
    "No option": lambda members, _: jc.gaussian_fit(members).cov(),
}
BEST = list(COVARIANCES)[:2]


def error(covariance: Covariance, size: int, every: int, steps: int) -> float:
    """The root mean square error of the mean, with one in ``every`` variables observed."""
    first, second, third = jax.random.split(jax.random.key(96), 3)
    truth = jax.lax.fori_loop(0, 300, lambda _, x: advance(x), 8 + jax.random.normal(first, (P,)))
    start = truth, truth + jax.random.normal(second, (size, P))

    def step(setting: Array, state: tuple, key: Array) -> tuple:
        truth, members = map(advance, state)
        members = members.mean(axis=0) + setting[0] * (members - members.mean(axis=0))
        noise = jax.random.normal(key, (size + 1, P))
        surprise = truth + noise[0] + noise[1:] - noise[1:].mean(axis=0) - members
        cov = covariance(members, setting[1])[::every]
        gain = jnp.linalg.solve(cov[:, ::every] + jnp.eye(len(cov)), cov)
        members = members + surprise[:, ::every] @ gain
        return (truth, members), jnp.sqrt(jnp.mean((members.mean(axis=0) - truth) ** 2))

    def run(setting: Array) -> Array:
        errors = jax.lax.scan(
            functools.partial(step, setting), start, jax.random.split(third, steps)
        )
        return errors[1][steps // 10 :].mean()

    widths = WIDTHS if covariance is tapered else WIDTHS[:1]
    return float(
        jnp.nanmin(jax.lax.map(run, jnp.array([(a, b) for a in INFLATIONS for b in widths])))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    steps, cases = parser.parse_args().steps, [(10, 1), (20, 1), (10, 2), (20, 2)]
    header = [f"{size} members, {P // every} observed" for size, every in cases]
    rows = ([k, *(f"{error(v, *c, steps):.2f}" for c in cases)] for k, v in COVARIANCES.items())
    print_table(["Covariance", *header], rows)


if __name__ == "__main__":
    main()

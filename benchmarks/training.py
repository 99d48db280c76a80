"""The cost inside a training step, beside the same formulas in plain jitted JAX with no checks.

Each row runs in a new process. The sides take turns, and each counts its best.
"""

import argparse
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

import jaxcorpcor as jc

from .measure import describe_machine, in_new_process, print_table, seconds
from .workloads import complete

ROUNDS = 8


def bare_log_prob(x: Array, y: Array) -> Array:
    """corpcor's two intensities, and the density by Woodbury's identity."""
    (n, p), mean, var = x.shape, x.mean(axis=0), x.var(axis=0, ddof=1)
    z = (x - mean) / jnp.sqrt(var)
    gram, fourth = z @ z.T / (n - 1), jnp.mean(z**4, axis=0)
    a = (jnp.sum(gram**2) - p) * ((n - 1) / n) ** 2
    b = jnp.mean((jnp.diagonal(gram) * (n - 1)) ** 2) - jnp.sum(fourth)
    lam = jnp.clip((b - a) / a / (n - 1), 0, 1)
    noise, target = ((n / (n - 1)) ** 2 * fourth - 1) / (n - 1), jnp.median(var)
    lam_var = jnp.clip(jnp.sum(noise * var**2) / jnp.sum((var - target) ** 2), 0, 1)
    shrunk = (1 - lam_var) * var + lam_var * target
    factor = jnp.linalg.cholesky((1 - lam) * gram + lam * jnp.eye(n))
    u = (y - mean) / jnp.sqrt(shrunk)
    zu = z @ u.T / math.sqrt(n - 1)
    explained = (1 - lam) * jnp.sum(zu * cho_solve((factor, True), zu), axis=0)
    logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor))) + (p - n) * jnp.log(lam)
    constant = logdet + jnp.sum(jnp.log(shrunk)) + p * math.log(2 * math.pi)
    return -jnp.sum((jnp.sum(u**2, axis=1) - explained) / lam + constant) / 2


def newton_schulz(x: Array, y: Array) -> Array:
    centered, identity = x - x.mean(axis=0), jnp.eye(x.shape[1])
    cov = centered.T @ centered / len(x) + 1e-5 * identity
    root = identity
    for _ in range(5):
        root = 1.5 * root - 0.5 * root @ root @ root @ cov / jnp.trace(cov)
    return jnp.sum(y * (centered @ (root / jnp.sqrt(jnp.trace(cov)))))


class Step(NamedTuple):
    title: str
    shapes: tuple[tuple[int, int], ...]
    ours: Callable[[Array, Array], Array]
    peer: Callable[[Array, Array], Array]
    equal: bool


STEPS = {
    "log_prob": Step(
        "The fit of 128 x 20,000 with `log_prob` of 32 rows, over the bare formulas",
        ((128, 20_000), (32, 20_000)),
        lambda x, y: jc.shrinkage_fit(x).log_prob(y).sum(),
        bare_log_prob,
        True,
    ),
    "whiten": Step(
        "The fit of 4,096 x 64 with `whiten`, over five Newton-Schulz steps",
        ((4096, 64), (4096, 64)),
        lambda x, y: jnp.sum(y * jc.shrinkage_fit(x).whiten(x)),
        newton_schulz,
        False,
    ),
}


def inputs(step: Step) -> list[Array]:
    (n, p), (k, _) = step.shapes
    return jnp.split(jnp.asarray(complete(n + k, p)(1)[0]), [n])


def measure(step: Step) -> list[float]:
    """Ours over the peer, warm and at first; and ours over our value alone."""
    x, y = inputs(step)
    jax.jit(jax.grad(lambda m: jnp.linalg.cholesky(m @ m).sum()))(jnp.eye(2))  # starts the compiler
    programs = [jax.jit(jax.value_and_grad(fn)) for fn in (step.ours, step.peer)]
    programs.append(jax.jit(step.ours))

    def turn(repeats: int) -> list[float]:
        return [seconds(lambda f=f: f(x, y), repeats) for f in programs]  # type: ignore[misc]

    first = turn(1)
    if step.equal:
        results: Any = zip(programs[0](x, y), programs[1](x, y), strict=True)
        for ours, theirs in results:
            np.testing.assert_allclose(ours, theirs, atol=5e-3 * np.abs(theirs).max())
    warm = np.min([turn(5) for _ in range(ROUNDS)], axis=0)
    return [warm[0] / warm[1], first[0] / first[1], warm[0] / warm[2], warm[0] * 1e3]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    if chosen := parser.parse_args().measure:
        jax.config.update("jax_enable_x64", chosen[1] == "float64")
        return print(json.dumps(measure(STEPS[chosen[0]])))
    print(describe_machine())
    rows = (
        [
            step.title,
            dtype,
            *(f"{v:.2f}" for v in in_new_process("training", "--measure", k, dtype)),
        ]
        for k, step in STEPS.items()
        for dtype in ("float32", "float64")
    )
    header = ["Time", "First call", "Over our value alone", "Ours, ms"]
    print_table(["Value and gradient of", "In", *header], rows)


if __name__ == "__main__":
    main()

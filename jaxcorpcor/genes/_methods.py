"""What a run computes for one gene, under the names that it has in the store."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcorpcor as jc

from .._catalog.estimators import ESTIMATORS, check_options
from .._core.compiled import Use
from .._core.device.backend import known_cpu, on_cpu
from .._core.device.kernels import take
from .._core.inputs import choose
from .._inference.compare import of_donors, overall_p_value
from .._linalg.triangle import pack
from .._pooled.estimate import estimate_and_count
from .._pooled.inputs import MAX_COLUMNS, MIN_DATASETS
from .._pooled.pool import Pool, vague_pool
from .._sample.permutation import MIN_SHARED
from .._sample.stats import method_uses
from .._sample.worth import prepare_donors
from ._impute import impute

POOLED = "pooled"
PAIRS = ("tissue_a", "tissue_b")
NAMES = (*(name for name, e in ESTIMATORS.items() if e.for_missing is not None), POOLED)
CELLS = ("donor", "tissue")
_EXTRAS, _IMPUTED = ("lfsr", "n", "null_mass", "sd"), ("imputed", "imputed_sd")
COMPARED = ("cor_a", "cor_b", "pair_q_value", "mean_difference", "p_value")
ESTIMATES = ("converged", "cor", *_EXTRAS, *COMPARED)
VARIABLES = (*ESTIMATES, *_IMPUTED)

# Defaults under their names, since None meant others in earlier stores.
_NAMED = {"corshrink": {"se": "permutation", "min_eigenvalue": "auto"}}

_MEANINGS = {
    "lfsr": "posterior probability that the correlation is 0 or has the other sign",
    "sd": "posterior standard deviation",
    "null_mass": "the prior's probability of no correlation",
    "n": "donors with a value in both tissues",
    "cor_a": "sample correlation in the first group",
    "cor_b": "sample correlation in the second group",
    "pair_q_value": "false discovery rate of a pair's difference, among the gene's pairs",
    "mean_difference": "mean of cor_a - cor_b over the pairs that are tested",
    "p_value": "of the test that no pair of the gene differs between the groups",
    "imputed": "the value, or its conditional mean given the donor's other tissues",
    "imputed_sd": "its conditional standard deviation; 0 where it was measured",
}


class Variable(NamedTuple):
    """One gene's part of an array of the store."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    attributes: dict[str, str]


def default_estimator(options: dict[str, Any]) -> str:
    """Pooling, unless an option asks for CorShrink. Any other option is refused later."""
    given = (option for option, value in options.items() if value is not None)
    return "corshrink" if any(map(ESTIMATORS["corshrink"].accepts, given)) else POOLED


def can_pool(genes: int, donors: int, tissues: int) -> bool:
    """Whether there is enough to learn a pool from, and not too much."""
    return genes >= MIN_DATASETS and donors >= MIN_SHARED and 2 <= tissues <= MAX_COLUMNS


def all_options(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """An estimator's options with their defaults, so that a store can record them all."""
    if choose("estimator", name, NAMES) == POOLED:
        return check_options(name, None, given)
    estimator = ESTIMATORS[name]
    options = check_options(name, estimator, given)
    return estimator.defaults() | (estimator.for_missing or {}) | _NAMED.get(name, {}) | options


def guards_against_ties(name: str, options: dict[str, Any]) -> bool:
    """Whether an estimator promises to find nothing in shuffled genes."""
    return name == POOLED or options.get("se") == "permutation"


def uses_ranks(options: dict[str, Any]) -> bool:
    """Whether an estimator sees only the order of the values."""
    return method_uses(options.get("method", "pearson")) is Use.ORDER


def _results(
    name: str, options: dict[str, Any], x: Array, pool: Pool | None, inflation: Array | None
) -> dict[str, Array]:
    if pool is not None:
        pooled, n = estimate_and_count(x, prepare_donors(x, "pearson", inflation), pool)
        extras = {"null_mass": jnp.asarray(pool.null_mass, x.dtype), "n": n.astype(jnp.int32)}
        return pooled._asdict() | extras
    if guards_against_ties(name, options):
        options = options | {"dependence": prepare_donors(x, options["method"], inflation).f}
    result = ESTIMATORS[name].function(x, **options)
    results = dict(zip(("cor", "converged"), ESTIMATORS[name].matrix(result), strict=True))
    if isinstance(result, jc.CorShrinkMatrix):
        results |= {"lfsr": result.lfsr, "sd": result.z_sd, "null_mass": result.prior.null_mass}
    return results


def _compared(x: Array, members: Array, inflation: Array | None) -> dict[str, Array]:
    found = of_donors(x, members, inflation)
    pairs = found.result()
    mean = jnp.mean(pack(pairs.difference), where=found.tested)
    values = pairs.a, pairs.b, pairs.q_value, mean, overall_p_value(found)
    return dict(zip(COMPARED, values, strict=True))


@functools.lru_cache(maxsize=16)
def per_gene(
    name: str, options: tuple[tuple[str, Any], ...], variables: tuple[str, ...]
) -> Callable[..., dict[str, Array]]:
    """A function of a gene, the pool and the reader's inflation, places and groups."""

    def results(
        x: Array, pool: Pool | None, inflation: Any, places: Any = None, members: Any = None
    ) -> dict[str, Array]:
        x = x if places is None else take(x, places)
        found = _results(name, dict(options), x, pool, inflation)
        found = {"n": jc.pair_counts(x)} | found
        if members is not None:
            found |= _compared(x, members, inflation)
        if _IMPUTED[0] in variables:
            found |= zip(_IMPUTED, impute(x, found["cor"], found["n"]), strict=True)
        return {key: found[key] for key in variables if key in found}

    return results


def describe(
    name: str,
    options: dict[str, Any],
    shape: tuple[int, int],
    extras: bool,
    imputed: bool,
    members: Any = None,
) -> dict[str, Variable]:
    """Each variable's shape, dtype and attributes. Options or shapes that cannot work fail here."""
    pool = None
    if name == POOLED:
        if not can_pool(MIN_DATASETS, *shape):
            raise ValueError(
                f"Pooling takes 2 to {MAX_COLUMNS} tissues and at least {MIN_SHARED} donors, but "
                f"there are {shape[1]} and {shape[0]}. Per-tissue files must be given together."
            )
        pool = vague_pool(shape[1])
    fn = per_gene(
        name,
        tuple(options.items()),
        ("cor", "converged", *_EXTRAS * extras, *_IMPUTED * imputed, *COMPARED),
    )
    described = {}
    with known_cpu(on_cpu()):  # so that the run finds the traces of the estimators
        types = jax.eval_shape(fn, np.empty(shape), pool, None, None, members)
    for key, s in types.items():
        attributes = {"long_name": _MEANINGS[key]} if key in _MEANINGS else {}
        if key == "sd":
            attributes["scale"] = "correlation" if name == POOLED else "Fisher z"
        described[key] = Variable(
            CELLS if key in _IMPUTED else PAIRS[: s.ndim], s.shape, s.dtype, attributes
        )
    return described

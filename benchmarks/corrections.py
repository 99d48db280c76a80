"""What each correction of the pooled estimator is worth, by leaving it out of the estimate.

The pools are learnt once, with every correction, so none makes up for one that is missing.
"""

import argparse
import contextlib
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor._pooled import corrections

from .accuracy import FIRST_SEED
from .measure import print_table
from .pooling import SCENARIOS
from .real_genes import add_files, normal_scores, read_genes
from .validation import calls, gain, shuffled, split, squared_error, upper

SHUFFLES = 3
WITHOUT: dict[str, Any] = {
    "for_skewness": lambda pairs, null: 1,
    "for_ties": lambda pairs, null: 1,
    "tempered": lambda log_factor: log_factor,
    "masked_spread": lambda w, pool: 0,
    "drawn_in": lambda level, level_var, spread, pool: (level, spread, spread),
    "or_a_single_pair": lambda log_factor, pairs: log_factor,
    "at_most_even": lambda log_odds: log_odds,
    "with_bias": lambda variance: variance,
    "exactly_zero": lambda log_factor, pairs: 0,
    "invertible": lambda m, sd: m,
}


def one_pair(like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise with the gaps of ``like``, but for a correlation of 0.7 in its first two columns."""
    x = rng.normal(size=like.shape)
    x[..., 1] += x[..., 0]
    return np.where(np.isnan(like), np.nan, x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_files(parser)
    jax.config.update("jax_enable_x64", True)
    expressed, barely = read_genes(parser.parse_args())
    logged = np.concatenate([expressed, barely])
    train, a, b = split(normal_scores(expressed), FIRST_SEED)
    # At the full number of rows, so that one program serves every test.
    train = np.pad(train, ((0, 0), (0, a.shape[1] + b.shape[1]), (0, 0)), constant_values=np.nan)
    noise = np.concatenate([shuffled(logged, FIRST_SEED + k) for k in range(SHUFFLES)])
    hubs, truth = SCENARIOS["nothing shared: hubs"](FIRST_SEED, 100)
    lone = one_pair(expressed, np.random.default_rng(FIRST_SEED))
    pools = [jc.learn_pool(xs) for xs in (train, logged, hubs)]
    tests = list(zip((train, noise, hubs, lone), (*pools, pools[1]), strict=True))

    def row(name: str) -> list[str]:
        jax.clear_caches()
        left_out = mock.patch.object(corrections, name, WITHOUT[name]) if name else None
        with left_out or contextlib.nullcontext():
            real, null, sparse, single = (jc.pooled_cor(xs, pool=pool) for xs, pool in tests)
        error = squared_error(real.cor, a, b)
        # The same mean, of the squared sd, over the same pairs.
        expected = np.mean([squared_error(real.cor + k * real.sd, a, b) for k in (-1, 1)]) - error
        called = upper(sparse.lfsr) < 0.05
        return [
            f"`{name}`" if name else "none",
            f"{error**0.5:.4f}",
            f"{gain(real.cor, np.concatenate([a, b], axis=1)):.2f}",
            f"{(error / expected) ** 0.5:.2f}",
            f"{np.any(calls(null.cor, null.lfsr), axis=(0, 2)).mean():.1%}",
            f"{(called & (upper(sparse.cor * truth) <= 0)).sum() / called.sum():.1%}",
            f"{jnp.mean(single.cor[:, 0, 1]):.2f}",
        ]

    header = ["Left out", "Held-out error", "Gain", "Error over sd", "Shuffled with a finding"]
    print_table([*header, "False calls, hubs", "A lone 0.71"], map(row, ["", *WITHOUT]))


if __name__ == "__main__":
    main()

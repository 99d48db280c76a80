"""The time to compile each estimator for 3,000,000 rows, against that for 300."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcorpcor as jc

from .measure import describe_machine, print_table, seconds

_WITH_OPTIONS: dict[str, Callable[[Any], Any]] = {
    **{
        f"cor, {method}, {use}": functools.partial(jc.cor, method=method, use=use)
        for method in ("pearson", "spearman", "kendall")
        for use in ("everything", "complete", "pairwise")
    },
    "powcor_shrink": lambda x: jc.powcor_shrink(x, 0.5),
    "weights": lambda x: jc.cov_shrink(x, w=x[:, 0] ** 2),
    "log_prob": lambda x: jc.shrinkage_fit(x).log_prob(x),
    "EM": functools.partial(jc.cov_shrink, missing="em"),
    "pooled_cor": lambda x: jc.pooled_cor(x[None] + np.arange(5)[:, None, None]),
    "residualize": lambda x: jc.residualize(x, x[:, 0]),
    "bootstrap_se": lambda x: jc.bootstrap_se(jax.random.key(0), jc.cor, x),
    "cross_validate_penalty": lambda x: jc.cross_validate_penalty(jc.threshold_cor, x, [0.1]),
}
_PLAIN = """cov cov_shrink pcor_shrink estimate_lambda estimate_lambda_var wt_moments wt_scale
pair_counts rank_inverse_normal corshrink_data ledoit_wolf oas pseudoinverse"""
ESTIMATORS = {name: getattr(jc, name) for name in _PLAIN.split()} | _WITH_OPTIONS


def row(name: str) -> list[str]:
    def compile_for(rows: int) -> None:
        jax.jit(ESTIMATORS[name]).lower(jax.ShapeDtypeStruct((rows, 2), np.float32)).compile()

    small, large = (seconds(functools.partial(compile_for, rows)) for rows in (300, 3_000_000))
    return [name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]


def main() -> None:
    print(describe_machine())
    jc.cor_shrink(np.eye(3))
    header = ["Estimator", "300 rows, s", "3,000,000 rows, s", "Ratio"]
    print_table(header, map(row, sys.argv[1:] or ESTIMATORS))


if __name__ == "__main__":
    main()

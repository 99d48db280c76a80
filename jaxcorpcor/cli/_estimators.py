"""The matrix-valued estimators and their options, as the commands offer them."""

import argparse
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcorpcor as jc

from .._adaptive.families import FAMILIES
from .._sample.stats import METHODS, PAIRWISE

_PENALTIES = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9])


def _on_correlations(estimator: Callable, loss: str, x: Array, penalty: float | None) -> Any:
    r = jc.cor_shrink(x, lam=0)
    if penalty is None:
        return estimator(r, jc.cross_validate_penalty(estimator, x, _PENALTIES, loss=loss).penalty)
    return estimator(r, penalty)


def _threshold_cor(x: Array, *, penalty: float | None = None, rule: str = "soft") -> Any:
    return _on_correlations(functools.partial(jc.threshold_cor, rule=rule), "frobenius", x, penalty)


def _graphical_lasso(x: Array, *, penalty: float | None = None) -> Any:
    return _on_correlations(jc.graphical_lasso, "likelihood", x, penalty)


def _pdsce(x: Array, *, penalty: float | None = None) -> Any:
    return _on_correlations(jc.pdsce, "frobenius", x, penalty)


class Estimator(NamedTuple):
    """A function of the data, the field with its matrix, and how it takes missing cells."""

    function: Callable[..., Any]
    field: str | None = None
    for_missing: dict[str, str] | None = None

    def accepts(self, option: str) -> bool:
        return option in inspect.signature(self.function).parameters

    def defaults(self) -> dict[str, Any]:
        """The values that the command's options have unless they are given."""
        parameters = inspect.signature(self.function).parameters
        return {option: parameters[option].default for option in _OPTIONS if option in parameters}

    def matrix(self, result: Any) -> tuple[Array, Array]:
        """The matrix in a result, and whether it was computed."""
        matrix = getattr(result, self.field) if self.field else result
        return matrix, getattr(result, "converged", ~jnp.isnan(matrix).all())


_EM = {"missing": "em"}
ESTIMATORS = {
    "corshrink": Estimator(jc.corshrink_data, "cor", {}),
    "cor": Estimator(jc.cor, None, {"use": PAIRWISE}),
    "cov": Estimator(jc.cov, None, {"use": PAIRWISE}),
    "cor_shrink": Estimator(jc.cor_shrink, None, _EM),
    "cov_shrink": Estimator(jc.cov_shrink, None, _EM),
    "invcor_shrink": Estimator(jc.invcor_shrink, None, _EM),
    "invcov_shrink": Estimator(jc.invcov_shrink, None, _EM),
    "pcor_shrink": Estimator(jc.pcor_shrink, None, _EM),
    "powcor_shrink": Estimator(jc.powcor_shrink, None, _EM),
    "ledoit_wolf": Estimator(jc.ledoit_wolf, "cov"),
    "oas": Estimator(jc.oas, "cov"),
    "threshold_cor": Estimator(_threshold_cor),
    "graphical_lasso": Estimator(_graphical_lasso, "cov"),
    "graphical_lasso_precision": Estimator(_graphical_lasso, "precision"),
    "pdsce": Estimator(_pdsce, "cov"),
}


def _number(low: float = -math.inf, high: float = math.inf, word: str | None = None) -> Callable:
    """A parser of finite numbers in a range. Across many genes a bad one would only give NaN."""

    def number(text: str) -> float | str:
        if text == word:
            return text
        if not (math.isfinite(float(text)) and low <= float(text) <= high):
            raise argparse.ArgumentTypeError(f"{text} is not a finite number in [{low}, {high}]")
        return float(text)

    return number


_OPTIONS: dict[str, dict[str, Any]] = {
    "prior": {"choices": tuple(FAMILIES), "help": "corshrink: the prior family"},
    "method": {"choices": METHODS, "help": "corshrink, cor, cov: the kind of correlation"},
    "mode": {
        "type": _number(word="estimate"),
        "help": "corshrink: the prior's mode, or 'estimate'",
    },
    "min_eigenvalue": {"type": _number(0, 1, "auto"), "help": "corshrink: a floor, or 'auto'"},
    "use": {"help": "cor, cov: what missing cells do, as in R (default: pairwise)"},
    "lam": {"type": _number(0, 1), "help": "*_shrink: the intensity for correlations"},
    "lam_var": {
        "type": _number(0, 1),
        "help": "cov_shrink, invcov_shrink: the intensity for variances",
    },
    "protect": {"type": _number(0, 1), "help": "*_shrink: the fraction of entries protected"},
    "missing": {"choices": ("error", "em"), "help": "*_shrink: 'em' allows missing cells"},
    "alpha": {"type": _number(), "help": "powcor_shrink: the exponent"},
    "penalty": {"type": _number(0), "help": "sparse estimators (default: cross-validated)"},
    "rule": {"choices": ("soft", "hard"), "help": "threshold_cor: the rule"},
}


def add_estimator_arguments(parser: argparse.ArgumentParser, names: list[str]) -> None:
    """``--estimator`` with these choices, and every option that one of them takes."""
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--estimator",
        default="corshrink",
        choices=names,
        type=lambda name: name.replace("-", "_").replace(".", "_"),
        metavar="NAME",
        help=f"one of {', '.join(names)} (default: corshrink)",
    )
    for option, settings in _OPTIONS.items():
        if any(ESTIMATORS[name].accepts(option) for name in names):
            group.add_argument(f"--{option.replace('_', '-')}", **settings)


def chosen_estimator(args: argparse.Namespace) -> tuple[Estimator, dict[str, Any]]:
    """The estimator, and the options that were given for it."""
    estimator = ESTIMATORS[args.estimator]
    options = {k: getattr(args, k) for k in _OPTIONS if getattr(args, k, None) is not None}
    for option in options:
        if not estimator.accepts(option):
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {args.estimator}.")
    if estimator.accepts("alpha") and "alpha" not in options:
        raise ValueError(f"{args.estimator} needs --alpha, the exponent.")
    if estimator.accepts("use"):
        options.setdefault("use", PAIRWISE)
    return estimator, options

"""The matrix-valued estimators and their options, as the commands offer them."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

import jaxcorpcor as jc

from .._sample.stats import PAIRWISE

# Each option's range if it is a number, and the words that may stand in its place.
_NUMBERS: dict[str, tuple[float, float, str]] = {
    "mode": (-math.inf, math.inf, "estimate"),
    "min_eigenvalue": (0, 1, "auto"),
    "lam": (0, 1, "likelihood"),
    "lam_var": (0, 1, ""),
    "protect": (0, 1, ""),
    "alpha": (-math.inf, math.inf, ""),
    "penalty": (0, math.inf, ""),
}
_OPTIONS = ("prior", "method", "se", "use", "missing", "rule", "target", *_NUMBERS)
# Not among those: donors have no order, and a run on genes works out what covariates cost.
_NUMBERS["dependence"] = 1, math.inf, "auto serial"

_PENALTIES = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9])


def _on_correlations(
    estimator: Callable, loss: str, x: Array, penalty: Any, dependence: Any
) -> Any:
    if penalty is None:
        search = jc.cross_validate_penalty(
            estimator, x, _PENALTIES, loss=loss, dependence=dependence
        )
        penalty = search.penalty
    return estimator(jc.cor_shrink(x, lam=0), penalty)


def _threshold_cor(
    x: Array, *, penalty: float | None = None, rule: str = "soft", dependence: Any = None
) -> Any:
    estimator = functools.partial(jc.threshold_cor, rule=rule)
    return _on_correlations(estimator, "frobenius", x, penalty, dependence)


def _graphical_lasso(x: Array, *, penalty: float | None = None, dependence: Any = None) -> Any:
    return _on_correlations(jc.graphical_lasso, "likelihood", x, penalty, dependence)


def _pdsce(x: Array, *, penalty: float | None = None, dependence: Any = None) -> Any:
    return _on_correlations(jc.pdsce, "frobenius", x, penalty, dependence)


class Estimator(NamedTuple):
    """A function of the data, the field with its matrix, and how it takes missing cells."""

    function: Callable[..., Any]
    field: str | None = None
    for_missing: dict[str, str] | None = None
    matrices: float = 1.5  # the peak of a run, in p x p matrices: measured, and rounded up
    decomposes: bool = False  # whether it sorts or decomposes the whole matrix

    def accepts(self, option: str) -> bool:
        return option in inspect.signature(self.function).parameters

    def defaults(self) -> dict[str, Any]:
        """The values that the command's options have unless they are given."""
        parameters = inspect.signature(self.function).parameters
        return {option: parameters[option].default for option in _OPTIONS if option in parameters}

    def matrix(self, result: Any) -> tuple[Array, Array]:
        """The matrix in a result, and whether it was computed."""
        matrix = getattr(result, self.field) if self.field else result
        return matrix, getattr(result, "converged", (matrix == matrix).any())


ITERATED = 70  # the matrices of a solver
_EM = {"missing": "em"}
ESTIMATORS = {
    "corshrink": Estimator(jc.corshrink_data, "cor", {}, matrices=100, decomposes=True),
    "cor": Estimator(jc.cor, None, {"use": PAIRWISE}, matrices=9),
    "cov": Estimator(jc.cov, None, {"use": PAIRWISE}, matrices=9),
    "cor_shrink": Estimator(jc.cor_shrink, None, _EM),
    "cov_shrink": Estimator(jc.cov_shrink, None, _EM),
    "invcor_shrink": Estimator(jc.invcor_shrink, None, _EM),
    "invcov_shrink": Estimator(jc.invcov_shrink, None, _EM),
    "pcor_shrink": Estimator(jc.pcor_shrink, None, _EM),
    "powcor_shrink": Estimator(jc.powcor_shrink, None, _EM),
    "ledoit_wolf": Estimator(jc.ledoit_wolf, "cov", matrices=3.5),
    "oas": Estimator(jc.oas, "cov", matrices=3.5),
    "target_shrinkage": Estimator(jc.target_shrinkage, "cov", matrices=3.5),
    "nonlinear_shrinkage": Estimator(jc.nonlinear_shrinkage, "cov"),
    "threshold_cor": Estimator(_threshold_cor, matrices=12, decomposes=True),
    "graphical_lasso": Estimator(_graphical_lasso, "cov", None, ITERATED, decomposes=True),
    "graphical_lasso_precision": Estimator(
        _graphical_lasso, "precision", None, ITERATED, decomposes=True
    ),
    "pdsce": Estimator(_pdsce, "cov", None, ITERATED, decomposes=True),
}


def words_for(option: str) -> list[str]:
    """What a numeric option takes in place of a number."""
    return _NUMBERS[option][2].split()


def check_number(option: str, value: Any) -> float | str:
    """A finite number in its option's range. Across many genes a bad one would only give NaN."""
    low, high, _ = _NUMBERS[option]
    if isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high:
        return float(value)
    if isinstance(value, str) and value in words_for(option):
        return value
    raise ValueError(f"{option} must be a finite number in [{low}, {high}], not {value!r}.")


def check_options(name: str, estimator: Estimator | None, given: dict[str, Any]) -> dict[str, Any]:
    """The options that were given for an estimator. Without one, none applies."""
    options = {option: value for option, value in given.items() if value is not None}
    for option, value in options.items():
        if option not in _OPTIONS:
            raise TypeError(f"There is no option {option}. Estimators take {', '.join(_OPTIONS)}.")
        if estimator is None or not estimator.accepts(option):
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {name}.")
        if option in _NUMBERS:
            options[option] = check_number(option, value)
        elif not isinstance(value, str):
            raise TypeError(f"{option} must be a name here, not a {type(value).__name__}.")
    if estimator and estimator.accepts("alpha") and "alpha" not in options:
        raise ValueError(f"{name} needs --alpha, the exponent.")
    if estimator and estimator.accepts("use"):
        options.setdefault("use", PAIRWISE)
    return options

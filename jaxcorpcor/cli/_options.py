"""The flags that several commands share: an estimator and its options, and how a table is read."""

import argparse
from collections.abc import Callable, Collection
from typing import Any

from .._adaptive.families import FAMILIES
from .._catalog.estimators import ESTIMATORS, check_number, words_for
from .._sample.stats import METHODS


def number_flag(option: str) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = text if text in words_for(option) else float(text)
        try:
            return check_number(option, value)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return number


_FLAGS: dict[str, dict[str, Any]] = {
    "prior": {"choices": tuple(FAMILIES), "help": "corshrink: the prior family"},
    "method": {"choices": METHODS, "help": "corshrink, cor, cov: the kind of correlation"},
    "se": {
        "choices": ("permutation", "normal"),
        "help": "corshrink: 'normal' is the paper's errors",
    },
    "mode": {"type": number_flag("mode"), "help": "corshrink: the mode, or 'estimate'"},
    "min_eigenvalue": {
        "type": number_flag("min_eigenvalue"),
        "help": "corshrink: a floor, such as the paper's 0 (default: auto)",
    },
    "use": {"help": "cor, cov: what missing cells do, as in R (default: pairwise)"},
    "lam": {
        "type": number_flag("lam"),
        "help": "*_shrink: the intensity for correlations, or 'likelihood'",
    },
    "lam_var": {
        "type": number_flag("lam_var"),
        "help": "cov_shrink, invcov_shrink: the intensity for variances",
    },
    "protect": {
        "type": number_flag("protect"),
        "help": "*_shrink: the fraction of entries protected",
    },
    "missing": {"choices": ("error", "em"), "help": "*_shrink: 'em' allows missing cells"},
    "alpha": {"type": number_flag("alpha"), "help": "powcor_shrink: the exponent"},
    "penalty": {
        "type": number_flag("penalty"),
        "help": "sparse estimators (default: cross-validated)",
    },
    "target": {"choices": ("constant", "factor"), "help": "target_shrinkage: the target"},
    "rule": {"choices": ("soft", "hard"), "help": "threshold_cor: the rule"},
}


def add_estimator_arguments(
    parser: argparse.ArgumentParser, names: Collection[str], default: str | None = "corshrink"
) -> None:
    """``--estimator`` with these choices, and every option that one of them takes."""
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--estimator",
        default=default,
        choices=names,
        type=lambda name: name.replace("-", "_").replace(".", "_"),
        metavar="NAME",
        help=f"one of {', '.join(names)} (default: {default or 'pooled'})",
    )
    for option, settings in _FLAGS.items():
        if any(ESTIMATORS[name].accepts(option) for name in names if name in ESTIMATORS):
            group.add_argument(f"--{option.replace('_', '-')}", **settings)


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """The estimator's options that the command line has."""
    return {k: getattr(args, k) for k in _FLAGS if getattr(args, k, None) is not None}


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table (detected unless given)")
    group.add_argument("--header", action=argparse.BooleanOptionalAction)
    group.add_argument("--row-names", action=argparse.BooleanOptionalAction)
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="such as cp1250")


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags, for ``read_table``."""
    return {name: getattr(args, name) for name in ("header", "row_names", "decimal", "encoding")}

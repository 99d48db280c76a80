"""The ``jaxcorpcor`` command. Its flags are public; its Python modules are not."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from .._version import __version__
from ..genes._processes import Terminated
from . import _demo, _estimate, _genes, _pairs, _plot, _summary
from ._cache import use_cache


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcorpcor", description="Covariance and correlation matrices from too little data."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    modules = {
        "demo": _demo,
        "estimate": _estimate,
        "pairs": _pairs,
        "genes": _genes,
        "summary": _summary,
        "plot": _plot,
    }
    for name, module in modules.items():
        # Abbreviated flags would stop working as soon as a similar flag was added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        computes = module not in (_summary, _plot)
        if computes:
            command.add_argument("--dtype", choices=("float64", "float32"), help="default: float64")
            command.add_argument("--no-cache", action="store_true", help="keep no compiled code")
        command.set_defaults(run=module.run, dtype="float64", no_cache=not computes)
    return parser


def _show_warning(message: Any, *details: Any) -> None:
    message = re.sub(r"dependence='?(\w+)'?", r"--dependence \1", str(message))
    print(f"jaxcorpcor: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), jax.enable_x64(args.dtype == "float64"):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            # Called from Python, with arguments, it must leave JAX's settings alone.
            if argv is None and not args.no_cache:
                use_cache()
            args.run(args)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        message = re.sub(r"^\[Errno \w+\] ", "", " ".join(str(error).splitlines()))
        print(f"jaxcorpcor: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxcorpcor: interrupted", file=sys.stderr)
        return 130
    except Terminated:
        print("jaxcorpcor: terminated. Run the same command again to resume.", file=sys.stderr)
        return 143
    return 0

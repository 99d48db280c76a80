"""Check every public function on the default device, and then time the main workloads.

It prints each line as it goes, keeps them all in one JSON file, and ends within eight minutes.
Without a card it runs the accelerator's code on the CPU at a small size, whose times mean nothing.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

import jaxcorpcor as jc
from jaxcorpcor._core.device.backend import SWITCH
from jaxcorpcor._core.device.host import cores

from ..measure import describe_machine, print_table
from . import data
from .stages import STAGES, Run


def _cells(title: str, row: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        return value if isinstance(value, str) else f"{float(f'{value:.3g}'):,g} {row['unit']}"

    peers = "; ".join(f"{name} {shown(value)}" for name, value in row.get("peers", {}).items())
    return [title, shown(row["time"]), peers, shown(row["goal"] or "")]


def _line(title: str, row: dict[str, Any]) -> str:
    words = [title]
    if "errors" in row:
        words += [f"{dtype} {max(kinds.values()):.0e}" for dtype, kinds in row["errors"].items()]
    elif "time" in row:
        _, ours, peers, goal = _cells(title, row)
        words += [ours, peers, f"goal {goal}"]
    words += [f"skipped: {row['skipped']}"] if "skipped" in row else []
    return " | ".join(filter(None, words + [f"FAULT {fault}" for fault in row.get("faults", ())]))


def _print_table(report: dict[str, Any]) -> None:
    print(report["machine"])
    rows = (_cells(title, row) for title, row in report["rows"].items() if "time" in row)
    print_table(["Work", "Time", "Peers", "Goal"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card", description=__doc__)
    parser.add_argument("stages", nargs="*", help=f"of {', '.join(STAGES)} (default: all)")
    parser.add_argument("--only", nargs="+", default=[], help="the rows whose names hold these")
    parser.add_argument("--whole", action="store_true", help="check on a CPU all that a card does")
    parser.add_argument("--data", type=Path, help=f"with data/gtex_v8 (default: ${data.FOLDER})")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/card.json"))
    parser.add_argument("--table", type=Path, metavar="JSON", help="only print a run as a table")
    args = parser.parse_args()
    if args.table:
        return _print_table(json.loads(args.table.read_text()))
    if unknown := set(args.stages) - set(STAGES):
        parser.error(f"there is no stage {min(unknown)}. Choose from {', '.join(STAGES)}.")
    os.environ |= {data.FOLDER: str(args.data)} if args.data else {}
    if args.data and not data.real_folder():
        parser.error(f"{args.data} has no folder data/gtex_v8.")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # or first calls would not compile
    if small := jax.default_backend() == "cpu":
        os.environ |= {SWITCH: "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    genes = "real genes" if data.real_folder() and not small else "simulated genes"
    machine = f"{describe_machine()}, {cores()} cores, jaxcorpcor {jc.__version__}, {genes}"
    report: dict[str, Any] = {"machine": machine + ", at a small size" * small, "rows": {}}
    print(report["machine"], flush=True)
    args.output.parent.mkdir(parents=True, exist_ok=True)

    def record(title: str, row: dict[str, Any]) -> None:
        report["rows"][title] = row
        args.output.write_text(json.dumps(report, indent=1))
        print(_line(title, row), flush=True)

    with tempfile.TemporaryDirectory() as cache:
        run = Run(small, args.whole, args.only, cache)
        for stage in args.stages or STAGES:
            try:
                with contextlib.closing(getattr(run, stage)()) as rows:
                    for title, row in rows:
                        record(title, row)
            except (TimeoutError, subprocess.TimeoutExpired):
                record(stage, {"skipped": "the time is up, so run this stage by itself"})
            except subprocess.CalledProcessError as error:
                record(stage, {"faults": [error.stderr.decode()[-1000:]]})
    wrong = [title for title, row in report["rows"].items() if row.get("faults")]
    print(f"Wrote {args.output}")
    sys.exit(f"Faults in: {'; '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main()

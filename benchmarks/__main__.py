"""Run the benchmarks: print a table for each, and save all as JSON and as a plot."""

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

from benchmarks import report

SUITES = (  # noqa: SIM905
    "integration scaling maps attractors cycles gradients events noise delays delayed_runs fitting "
    "storing waiting large cliffs devices release reports"
).split()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="smaller sizes")
    parser.add_argument("-o", "--output", type=Path, default="build/bench", help="the folder")
    args = parser.parse_args()
    for name in set(args.suites) - set(SUITES):
        parser.error(f"unknown suite {name!r}")
    os.environ["ENSEMBLE_CACHE"] = "off"  # A first call must compile.
    args.output.mkdir(parents=True, exist_ok=True)
    # In another process, or this one would hold a GPU's memory.
    machine = subprocess.check_output([sys.executable, "-m", "ensemble", "info"], text=True)
    print(machine, end="")
    results = {}
    for name in args.suites or SUITES:
        rows = pd.DataFrame(importlib.import_module(f"benchmarks.{name}").run(args.quick))
        table = rows.to_string(index=False, na_rep="", float_format="{:.3g}".format)
        print(f"\n{name}\n{table}", flush=True)
        results[name] = json.loads(rows.to_json(orient="records", double_precision=15))
        record = {"machine": machine.splitlines(), "quick": args.quick, "results": results}
        (args.output / "results.json").write_text(json.dumps(record, indent=1))
    if "integration" in results:
        report.plot(results).savefig(args.output / "results.png", dpi=110)
    print(f"\nSaved in {args.output}")


if __name__ == "__main__":
    main()

"""Run mdpopt beside its peers, and write the tables in docs/benchmarks.md. Linux only."""

import argparse
import itertools
import os
import platform
import re
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import maintenance_cases as papers
from benchmarks import overhead_cases as overhead
from benchmarks import sparse_cases
from benchmarks.measuring import table

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARK = "<!-- The benchmark writes what follows. -->"
PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "pyomo",
    "highspy",
    "quantecon",
    "mdpsolver",
    "pymdptoolbox",
)


def _machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["unknown"]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    hardware = f"{os.cpu_count()} cores ({processor[0]}), {memory:.0f} GiB"
    return f"{hardware}; Python {platform.python_version()}, {packages}"


def _agreement() -> int:
    """mdpopt's answer must be proven, and some peer must reach it in each discounted case."""
    cases = list(sparse_cases.run_cases([300, 6_000]))
    wrong = [
        case
        for case in cases
        if case.ours.outcome != "ok" or (case.factor < 1 and case.best[1].outcome == "failed")
    ]
    print(f"{len(cases) - len(wrong)} of {len(cases)} cases agree.")
    return int(bool(wrong))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check agreement on small models only")
    if parser.parse_args().quick:
        return _agreement()
    began, rows = time.monotonic(), []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for row in itertools.chain(
            papers.group(), papers.pavement(), papers.impulse(), papers.fitting(scratch),
            papers.portfolio(scratch), overhead.start_up(), overhead.hand_over(),
            overhead.reading(scratch), overhead.sweep(),
        ):  # fmt: skip
            print(" | ".join(row), file=sys.stderr)
            rows.append(row)
    cases = list(sparse_cases.run_cases([1_000, 10_000, 100_000, 1_000_000]))
    parts = [
        PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK,
        f"## Targets\n\nMeasured in {(time.monotonic() - began) / 60:.0f} minutes on {_machine()}.",
        table(["Case", "Target", "Measured", ""], [sparse_cases.headline(cases), *rows]),
        "## Sparse MDPs",
        "Seconds to build + to solve, and peak memory. The ratio is of the times to solve.",
        sparse_cases.details(cases),
    ]
    PAGE.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"Wrote {PAGE}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

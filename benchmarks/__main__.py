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

from benchmarks import fleet_cases, sparse_cases
from benchmarks import maintenance_cases as papers
from benchmarks import overhead_cases as overhead
from benchmarks.reporting import table

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
HEADER = ["Case", "Target", "Measured", ""]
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


def _papers() -> list[str]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for row in itertools.chain(
            papers.group(), papers.pavement(), papers.impulse(), papers.fitting(scratch),
            papers.portfolio(scratch), overhead.start_up(), overhead.hand_over(),
            overhead.reading(scratch), overhead.exploring(), overhead.simulating(),
            overhead.sweep(),
        ):  # fmt: skip
            print(" | ".join(row), file=sys.stderr)
            rows.append(row)
    return [table(HEADER, rows)]


def _sparse() -> list[str]:
    cases = list(sparse_cases.run_cases([1_000, 10_000, 100_000, 1_000_000]))
    return [
        table(HEADER, sparse_cases.headline(cases)),
        "Seconds to build + to solve, and peak memory. The ratio is of the times to solve.",
        sparse_cases.details(cases),
    ]


def _fleets() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        rows = [*fleet_cases.gaps(), *fleet_cases.national(Path(folder))]
    steps = ["Slabs", "Greedy", "An exact knapsack", "And the tuned lookahead", "And cuts"]
    return [
        "A gap runs from the proven bound to the simulated cost plus three standard errors.",
        table(HEADER, rows),
        "The simulated cost above the bound, as each step of the method is added:",
        table(steps, fleet_cases.gains()),
    ]


SECTIONS = {
    "papers": ("The papers' models, and overheads", _papers),
    "fleets": ("Fleets and inventories", _fleets),
    "sparse": ("Sparse MDPs", _sparse),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check agreement on small models only")
    parser.add_argument("--only", choices=SECTIONS, help="measure one section of the page")
    options = parser.parse_args()
    if options.quick:
        return _agreement()
    for title, measured in [SECTIONS[options.only]] if options.only else SECTIONS.values():
        began, parts = time.monotonic(), measured()
        took = f"Measured in {(time.monotonic() - began) / 60:.0f} minutes on {_machine()}."
        before, heading, rest = PAGE.read_text(encoding="utf-8").partition(f"\n## {title}\n")
        after = "".join(rest.partition("\n## ")[1:])
        body = "\n\n".join([took, *parts])
        PAGE.write_text(f"{before}{heading}\n{body}\n{after}", encoding="utf-8")
    print(f"Wrote {PAGE}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

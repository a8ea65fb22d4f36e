"""`python -m benchmarks [SUITE...]` prints each figure beside its target, as Markdown."""

import importlib
import sys
import warnings

SUITES = [
    "phases",
    "counting",
    "noise",
    "devices",
    "ingredients",
    "truth",
    "strong_zz",
    "levels",
    "ladder",
    "hadamard",
    "published",
    "energies",
    "qubitization",
    "budget",
    "molecules",
    "lattices",
    "starts",
    "jobs",
    "check",
    "survey",
    "decays",
    "twins",
    "drift",
    "copies",
    "scans",
    "ground",
    "options",
    "sizing",
    "sizes",
    "gates",
    "queries",
    "compat",
    "speed",
    "simulator",
    "scaling",
    "limits",
    "studies",
    "paper_on_device",
    "long_tests",
]


def main(names):
    if unknown := set(names) - set(SUITES):
        sys.exit(f"no suite is named {min(unknown)}: choose from {', '.join(SUITES)}")
    warnings.simplefilter("ignore")  # the peer uses deprecated classes
    missed = 0
    for name in names or SUITES:
        print(f"\n## {name}\n\n| Figure | Measured | Target |\n|---|---|---|", flush=True)
        for row in importlib.import_module(f"benchmarks.{name}").rows():
            missed += not row.met
            verdict = "" if row.met else " **missed**"
            print(f"| {row.figure} | {row.measured} | {row.target}{verdict} |", flush=True)
    return min(missed, 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

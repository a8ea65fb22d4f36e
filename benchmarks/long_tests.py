"""The statistical studies, and other cases, that would make the test suite too slow.

They live in `tests/`, beside the quick tests of the same code, and have the mark `long`.
"""

import subprocess
import sys
from pathlib import Path

from benchmarks.measure import Row

ROOT = Path(__file__).parents[1]


def rows():
    command = [sys.executable, "-m", "pytest", "-m", "long", "--numprocesses", "auto", "--quiet"]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    lines = finished.stdout.splitlines()
    for line in lines:
        if line.startswith(("FAILED", "ERROR")):
            yield Row(line, "failed", "passes", False)
    yield Row("The long tests", lines[-1], "all pass", finished.returncode == 0)

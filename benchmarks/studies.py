"""The cost of reproducing the paper, and what a second core gives a sweep."""

import tempfile
from pathlib import Path

from benchmarks.measure import at_least, at_most, cold

STUDY = "backends: [aer, depolarizing, readout]\nrepeats: 150\n"


def rows():
    with tempfile.TemporaryDirectory() as directory:
        elapsed, peak = cold("-m", "upea", "paper", "--out", directory, UPEA_CACHE=directory)
        yield at_most("`upea paper` with an empty cache, seconds", elapsed, 120, "{:.0f}")
        yield at_most("Its peak memory, MB", peak, 1024, "{:.0f}")
        study = Path(directory, "study.yaml")
        study.write_text(STUDY)
        one, two = (
            cold("-m", "upea", "sweep", study, "--out", Path(directory, n), "--workers", n)[0]
            for n in "12"
        )
    detail = f" ({two:.0f} against {one:.0f} s)"
    yield at_least("A sweep of 1,350 trials: two workers' speed-up", one / two, 1.6, detail=detail)

"""Accuracy and coverage under noise."""

import numpy as np

import upea
from benchmarks.measure import (
    PUBLIC_DATA,
    Row,
    at_least,
    at_most,
    covers,
    random_phases,
    rms,
    score,
)

RUNS = 400


def rows():
    for backend in ("readout", "fake_kingston", "fake_fez"):
        ours = random_phases(RUNS, backend=backend)
        plain = rms(random_phases(RUNS, backend=backend, method="pea", estimator="mle").errors)
        yield at_most(f"{backend}: RMSE", rms(ours.errors), 5e-4, "{:.1e}")
        title = f"{backend}: times below unmitigated PEA with MLE"
        yield at_least(title, plain / rms(ours.errors), 10, detail=f" ({plain:.1e})")
        yield covers(f"{backend}: coverage", ours.hits, 0.92)
        yield at_most(f"{backend}: false second level", np.mean(ours.levels > 1), 0.02, "{:.1%}")
    for backend in ("depolarizing", "thermal", "over_rotation", "combined"):
        ours = random_phases(RUNS, backend=backend)
        yield Row(f"{backend}: RMSE, coverage", f"{rms(ours.errors):.1e}, {ours.hits.mean():.1%}")
    if PUBLIC_DATA.exists():
        found = [upea.analyze(PUBLIC_DATA / "ibm_t_gate_counts.json", run=n) for n in range(14)]
        _, hits, warned, _ = np.array([score(estimate, 1 / 8) for estimate in found]).T
        yield at_least("14 public IBM runs of plain PEA: intervals with 1/8", hits.sum(), 14)
        yield at_most("Their median width", np.median([np.ptp(x.interval) for x in found]), 0.2)
        yield at_least("Those that warn", warned.sum(), 14)

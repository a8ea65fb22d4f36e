"""`upea paper --backend` with its defaults: on a device model, and through IBM's stand-in."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import upea
from benchmarks.measure import ROOT, Row, at_least, at_most, results, rms
from tests.execution.ibm.grouped_stand_in import GroupedStandIn
from upea.inference.paper import comparison
from upea.inference.paper.comparison import CIRCULAR, COUNTING, ONE_SHOT, SIXTEEN_SHOTS, Curve

RUNS = 8
CURVES = {
    "bias of one shot": (ONE_SHOT, "bias"),
    "circular bias of one shot": (ONE_SHOT, CIRCULAR),
    "bias of the MLE of 16 shots": (SIXTEEN_SHOTS, "bias"),
}


def on_model(rng):
    """Return the estimated QPU seconds and the points of one run, which has new hidden errors."""
    study = upea.studies.PaperOnDevice("realistic_kingston", seed=int(rng.integers(2**31)))
    return study.preview().qpu_seconds, upea.analyze(study.run())._points


def through_stand_in():
    """Return the billed and estimated seconds, and the points.

    The command runs with no account and only loopback in reach.
    """
    service = GroupedStandIn()
    service.devices = ["ibm_kingston"]
    with tempfile.TemporaryDirectory() as home:
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("QISKIT_IBM") and not name.lower().endswith("_proxy")
        }
        paths = os.pathsep.join(map(str, (ROOT / "tests" / "guard", ROOT)))
        own = {"HOME": home, "USERPROFILE": home, "PYTHONPATH": paths, **service.environment}
        command = [sys.executable, "-m", "upea", "paper", "--backend", "ibm", "--out", "paper"]
        output = subprocess.check_output([*command, "--json"], cwd=home, env=inherited | own)
        remote = upea.Record.load(Path(home, "paper", "record.json")).runs[0].remote
    service.shutdown()
    service.server_close()
    billed = sum(job.billed for job in service.jobs.values())
    points = [comparison.Point(**row) for row in json.loads(output)["table"]]
    return billed, sum(remote.options["seconds"]), points


def curve_rows(name, runs):
    """Yield the figures of the worst of these runs, each of which is a list of points."""
    for words, (figure, quantity) in CURVES.items():
        pea, ours = ([Curve.of(x, figure, y, quantity) for x in runs] for y in ("pea", "upea"))
        clearest = min(abs(curve.clearest.z_score) for curve in pea)
        yield at_least(f"{name}, PEA's {words}: clearest point, standard errors", clearest, 5)
        yield at_most(
            f"{name}, PEA's {words}: p for no bias", max(curve.p_value for curve in pea), 5.7e-7
        )
        lowest = min(curve.p_value for curve in ours)
        yield at_least(f"{name}, UPEA's {words}: p for no bias", lowest, comparison.SIGNIFICANCE)
        z_scores = np.concatenate([curve.values / curve.stderrs for curve in ours])
        yield Row(f"{name}, UPEA's {words}: rms, standard errors", f"{rms(z_scores):.2f}")
    for method, limit in (("pea", at_least), ("upea", at_most)):
        curves = [Curve.of(points, COUNTING, method, "bias") for points in runs]
        ripples = [abs(comparison.count_ripple_and_slope(x, 4)[0].z_score) for x in curves]
        worst, target = (min(ripples), 5) if method == "pea" else (max(ripples), 3.29)
        yield limit(f"{name}, {method.upper()}'s count: ripple, standard errors", worst, target)
    corrected = [Curve.of(points, COUNTING, "corrected", "bias") for points in runs]
    slopes = [curve.fitted(1 - 2 * curve.x)[0].value for curve in corrected]
    yield Row(f"{name}, UPEA's corrected count: mean bias at m = 0", f"{np.mean(slopes):.4f}")


def model_rows():
    seconds, runs = zip(*results(on_model, RUNS), strict=True)
    yield at_most("Model: QPU seconds", max(seconds), 30)
    yield from curve_rows("Model", runs)


def stand_in_rows():
    billed, estimated, points = through_stand_in()
    yield at_most("Stand-in: QPU seconds billed", billed, 30)
    yield at_most("Stand-in: QPU seconds estimated, each job rounded up", estimated, 30)
    yield from curve_rows("Stand-in", [points])


def rows():
    yield from model_rows()
    yield from stand_in_rows()

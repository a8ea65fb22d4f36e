"""The device simulator on 12 Ising sites, against that of the third release and against Aer."""

import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy
from qiskit_aer.primitives import SamplerV2

import upea
from benchmarks.aer_reference import aer_circuit
from benchmarks.measure import ROOT, Row, at_least, seconds
from benchmarks.molecules import ising
from upea.execution.simulators.trajectories import sample_bits

RELEASE, SHOTS = "3bfb537", 8192
# The same call for both, on one hidden device. The first run compiles the simulator.
PROGRAM = f"""
import time, upea
problem = upea.EnergyProblem({ising(12).to_list()}, "+" * 12)
options = dict(backend="fixed", ladder=True, seed=1)
upea.estimate_phase([[1, 0], [0, 1j]], "1", shots=64, **options)
experiment = upea.Experiment(problem, shots={SHOTS}, **options)
gates = experiment.preview().cost.two_qubit_gates
start = time.perf_counter()
record = experiment.run()
print(time.perf_counter() - start, gates, record.kept_share)
"""
DEVICE = "{kind: fake, device: kingston, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10}"


def timed(package, folder):
    code = f"import sys; sys.path.insert(0, {str(package)!r})\n{PROGRAM}"
    return map(float, subprocess.check_output([sys.executable, "-c", code], cwd=folder).split())


def against_the_release():
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield Row("Against the release: not measured", "it needs the git history")
        return
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as old:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        (Path(folder) / "backends.yaml").write_text(f"backends:\n  fixed: {DEVICE}\n")
        ours, theirs = (list(timed(each, folder)) for each in (ROOT, old))
    detail = " ({:.1f} s for {:.0f} CZ, of which {:.1%} pass the check"
    detail = detail.format(*ours) + "; then {:.1f} s, {:.0f} and {:.1%})".format(*theirs)
    yield at_least("Times faster than the release", theirs[0] / ours[0], 4, detail=detail)


def against_aer(shots=1000):
    """Run one setting of the deepest circuit on both, with the same noise."""
    problem = upea.EnergyProblem(ising(12), "+" * 12)
    experiment = upea.Experiment(problem, backend="realistic_kingston", shots=SHOTS, seed=1)
    compiled, rng = experiment._compiled, np.random.default_rng(0)
    *_, (noisy,) = experiment._runner.noisy_steps(compiled, rng)
    values = compiled.programs[-1].values[:1]
    start = time.perf_counter()
    result = SamplerV2(seed=1).run([(aer_circuit(noisy), values[0], shots)]).result()[0]
    theirs = time.perf_counter() - start
    values = values[:, noisy.parameters]
    ours = seconds(lambda: sample_bits(noisy, values, shots, rng), 1)
    detail = f" ({ours:.2f} against {theirs:.1f} s)"
    yield at_least("Times faster than Aer, for one circuit", theirs / ours, 4, detail=detail)
    ones = sample_bits(noisy, values, shots, rng)[0].sum(axis=1), result.join_data().bitcount()
    table = [np.bincount(each.astype(int).clip(max=4)) for each in ones]
    chance = scipy.stats.chi2_contingency(table).pvalue
    yield at_least("p-value that both read as many ones", chance, 0.001)


def rows():
    yield from against_the_release()
    yield from against_aer()

"""Time and memory beside the peer's, end to end on the same work."""

import tempfile
import time
from functools import partial

import numpy as np
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import AmplitudeEstimation, EstimationProblem
from qiskit_ibm_runtime.fake_provider import FakeFez

import upea
from benchmarks import devices, peer, work
from benchmarks.aer_reference import aer_circuit
from benchmarks.measure import Row, at_least, at_most, cold, interleaved, seconds
from upea.inference import mle_phase, sample_estimates

# A name, upea's call, the peer's, and the least ratio of their times.
WORK = [
    ("4-variable count, 8 bits", work.count, work.peer_count, 20),
    ("Two-layer 3-qubit unitary, 10 bits", work.layers, work.peer_layers, 5),
    ("Phase gate, 4 bits", work.gate, work.peer_gate, 1),
]
BATCH = "from upea.inference import *; mle_phase(sample_estimates([[0.3] * 16] * 2**16, 4), 4)"


def faster(name, ours, theirs, factor, unit="s"):
    detail = f" ({ours:.3g} against {theirs:.3g} {unit})"
    return at_least(f"{name}: times faster", theirs / ours, factor, "{:,.1f}", detail)


def against_aer(name, problem, sampler_job, factor, **options):
    def experiment():
        return upea.Experiment(problem, seed=0, **options)

    ours, job = seconds(lambda: upea.analyze(experiment().run())), sampler_job(experiment())
    start = time.perf_counter()
    job().result()
    return faster(name, ours, time.perf_counter() - start, factor)


def from_backend(experiment):
    (program,), sampler = experiment._compiled.programs, SamplerV2.from_backend(FakeFez())
    return partial(sampler.run, [(program.circuit, program.values, int(experiment.plan.shots[0]))])


def with_our_noise(experiment):
    compiled = experiment._compiled
    ((noisy,),) = experiment._runner.noisy_steps(compiled, np.random.default_rng(0))
    pub = aer_circuit(noisy), compiled.programs[0].values, int(experiment.plan.shots[0])
    return partial(SamplerV2().run, [pub])


def noisy_rows():
    title = "Phase gate on FakeFez, against Aer's `from_backend`"
    yield against_aer(
        title, upea.PhaseProblem(*peer.phase_gate()), from_backend, 10, backend="fake_fez"
    )
    for make in (devices.bell, devices.generic):
        problem, _, bits = make(np.random.default_rng(0))
        title = f"Two qubits ({make.__name__}) on realistic_kingston, against Aer's sampler"
        yield against_aer(
            title, problem, with_our_noise, 20, backend="realistic_kingston", bits=bits
        )


def first_call_rows():
    def command(words, empty):
        with tempfile.TemporaryDirectory() as folder:
            caches = {"UPEA_CACHE": folder, "NUMBA_CACHE_DIR": folder} if empty else {}
            return cold("-m", "upea", *words.split(), **caches)[0]

    phase = "phase circuits/phase_gate.qasm --state 1"
    for words, empty, limit in (
        (phase, False, 1.3),
        (phase, True, 2.5),
        ("count circuits/formula.cnf", True, 4),
    ):
        times = interleaved(
            partial(command, words, empty), lambda: cold("-c", "import qiskit, qiskit_aer")[0], 7
        )
        title = (
            f"`upea {words.split()[0]}`{', empty caches' * empty}, over importing Qiskit and Aer"
        )
        yield at_most(
            title, times[0] / times[1], limit, "{:.2f}", " ({:.2f} against {:.2f} s)".format(*times)
        )


def rows():
    estimates = sample_estimates(np.random.default_rng(0).random((2**16, 1)).repeat(16, 1), 4)
    estimator = AmplitudeEstimation(4, **peer.on_aer(16))
    results = [estimator.estimate(EstimationProblem(peer.rotation(m), 0)) for m in np.r_[0:1:32j]]
    ours = seconds(lambda: mle_phase(estimates, 4)) / len(estimates)
    theirs = seconds(lambda: list(map(AmplitudeEstimation.compute_mle, results))) / len(results)
    yield faster("Batch MLE, R = 16, 2^16 trials", ours * 1e6, theirs * 1e6, 200, "µs an estimate")
    yield at_most("Its peak memory, MB", cold("-c", BATCH)[1], 500, "{:.0f}")

    for name, *calls, factor in WORK:
        times = interleaved(*(partial(seconds, call, 1) for call in calls), 2 if factor > 1 else 31)
        yield faster(f"{name}, warm", *times, factor)
        pairs = [cold("-c", f"from benchmarks.work import *; {call.__name__}()") for call in calls]
        text = " against ".join("{:.1f} s and {:.0f} MB".format(*pair) for pair in pairs)
        yield Row(f"{name}, cold", text)

    yield from noisy_rows()
    yield from first_call_rows()
    elapsed = min(cold("-m", "upea", "--help")[0] for _ in range(3))
    yield at_most("`upea --help`, seconds", elapsed, 0.3, "{:.2f}")

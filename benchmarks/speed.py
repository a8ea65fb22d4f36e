"""Time and memory beside the peer's, end to end on the same work."""

import numpy as np
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import AmplitudeEstimation, EstimationProblem
from qiskit_ibm_runtime.fake_provider import FakeFez

import upea
from benchmarks import peer, work
from benchmarks.measure import Row, at_least, at_most, cold, seconds
from upea.inference import mle_phase, sample_estimates

# A name, upea's call, the peer's, and the least ratio of their times.
WORK = [
    ("4-variable count, 8 bits", work.count, work.peer_count, 20),
    ("Two-layer 3-qubit unitary, 10 bits", work.layers, work.peer_layers, 5),
    ("Phase gate, 4 bits", work.gate, work.peer_gate, 0.5),
]
BATCH = "from upea.inference import *; mle_phase(sample_estimates([[0.3] * 16] * 2**16, 4), 4)"


def faster(name, ours, theirs, factor, unit="s"):
    detail = f" ({ours:.3g} against {theirs:.3g} {unit})"
    return at_least(f"{name}: times faster", theirs / ours, factor, "{:,.1f}", detail)


def rows():
    estimates = sample_estimates(np.random.default_rng(0).random((2**16, 1)).repeat(16, 1), 4)
    estimator = AmplitudeEstimation(4, **peer.on_aer(16))
    results = [estimator.estimate(EstimationProblem(peer.rotation(m), 0)) for m in np.r_[0:1:32j]]
    ours = seconds(lambda: mle_phase(estimates, 4)) / len(estimates)
    theirs = seconds(lambda: list(map(AmplitudeEstimation.compute_mle, results))) / len(results)
    yield faster("Batch MLE, R = 16, 2^16 trials", ours * 1e6, theirs * 1e6, 200, "µs an estimate")
    yield at_most("Its peak memory, MB", cold("-c", BATCH)[1], 500, "{:.0f}")

    for name, *calls, factor in WORK:
        times = [seconds(call, 3 if factor > 1 else 31) for call in calls]
        yield faster(f"{name}, warm", *times, factor)
        pairs = [cold("-c", f"from benchmarks.work import *; {call.__name__}()") for call in calls]
        text = " against ".join("{:.1f} s and {:.0f} MB".format(*pair) for pair in pairs)
        yield Row(f"{name}, cold", text)

    def on_fez():
        return upea.Experiment(upea.PhaseProblem(*peer.phase_gate()), backend="fake_fez", seed=0)

    experiment, sampler = on_fez(), SamplerV2.from_backend(FakeFez())
    pub = (
        experiment.transpiled,
        experiment._compiled.programs[0].values,
        int(experiment.plan.shots[0]),
    )
    ours = seconds(lambda: upea.analyze(on_fez().run()))
    theirs = seconds(lambda: sampler.run([pub]).result(), 1)
    yield faster("Phase gate on FakeFez, against Aer's `from_backend`", ours, theirs, 10)
    elapsed = min(cold("-m", "upea", "--help")[0] for _ in range(3))
    yield at_most("`upea --help`, seconds", elapsed, 0.3, "{:.2f}")

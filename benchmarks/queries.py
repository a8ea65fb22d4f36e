"""Error for the work done, beside qiskit-algorithms' estimators. Calls are of Grover's operator."""

import warnings

import numpy as np
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import (
    AmplitudeEstimation,
    EstimationProblem,
    IterativeAmplitudeEstimation,
    MaximumLikelihoodAmplitudeEstimation,
)

import upea
from benchmarks import peer
from benchmarks.measure import Row, at_least, repeat, rms
from upea.inference import circular_distance

RUNS = 300


class FreshSampler(SamplerV2):
    """Reseeds each job, or the iterative method's rounds would replay the same numbers.

    It also transpiles, since the maximum-likelihood estimator fails when given a transpiler.
    """

    def __init__(self, shots, rng):
        super().__init__(default_shots=shots)
        self._rng = rng

    def run(self, pubs, **options):
        self._seed = int(self._rng.integers(2**40))
        circuits = [pub[0] if isinstance(pub, tuple) else pub for pub in pubs]
        return super().run(list(map(peer.transpiler().run, circuits)), **options)


def phase_errors(rng):
    warnings.simplefilter("ignore")
    phase = rng.random()
    theirs = peer.estimate_phase(*peer.phase_gate(phase), 4, int(rng.integers(2**31)))
    counts = {key: round(share * 4096) for key, share in theirs.phases.items()}
    ours = upea.estimate_phase(*peer.phase_gate(phase), seed=rng)
    fitted = upea.analyze(counts, estimator="mle")
    return tuple(circular_distance([ours.value, theirs.phase, fitted.value], phase))


def amplitude_run(rng, name, size, shots):
    """Return the error, the calls in all, and the calls in the deepest circuit."""
    warnings.simplefilter("ignore")
    truth = rng.random()
    problem = EstimationProblem(peer.rotation(truth), 0)
    if name == "upea":
        estimate = upea.estimate_amplitude(problem, bits=size, shots=shots, seed=rng)
        calls = estimate.cost.unitary_calls
        return estimate.value - truth, calls * shots, calls
    if name == "ladder":
        estimate = upea.estimate_amplitude(problem, ladder=True, depth=size, calls=shots, seed=rng)
        return estimate.value - truth, estimate.total_calls, estimate.cost.unitary_calls
    tools = {"sampler": FreshSampler(shots, rng)}
    if name == "AmplitudeEstimation":
        value = AmplitudeEstimation(size, **tools).estimate(problem).mle
        return value - truth, (2**size - 1) * shots, 2**size - 1
    if name == "IterativeAmplitudeEstimation":
        result = IterativeAmplitudeEstimation(size, 0.05, **tools).estimate(problem)
        return result.estimation - truth, sum(result.powers) * shots, max(result.powers)
    result = MaximumLikelihoodAmplitudeEstimation(size, **tools).estimate(problem)
    powers = result.evaluation_schedule
    return result.estimation - truth, sum(powers) * shots, max(powers)


def rows():
    ours, theirs, fitted = map(rms, repeat(phase_errors, RUNS))
    detail = f" ({ours:.1e} against {theirs:.1e})"
    yield at_least("Phase RMSE: times below PhaseEstimation", theirs / ours, 50, detail=detail)
    yield Row("The same, with our MLE on its counts", f"{fitted / ours:.3g} ({fitted:.1e})")
    for name, size, shots in (
        ("upea", 4, 400),
        ("ladder", 8, 3200),
        ("AmplitudeEstimation", 4, 213),
        ("MaximumLikelihoodAmplitudeEstimation", 4, 213),
        ("IterativeAmplitudeEstimation", 0.005, 100),
        ("upea", 7, 50),
        ("ladder", 33, 4168),
    ):
        errors, calls, deepest = repeat(amplitude_run, RUNS, name, size, shots)
        yield Row(
            f"Amplitude, {name}({size})" + f", {shots} shots a circuit" * (name != "ladder"),
            f"RMSE {rms(errors):.1e}, median error {np.median(np.abs(errors)):.1e}; "
            f"{calls.mean():,.0f} calls, {deepest.mean():.0f} deep",
        )

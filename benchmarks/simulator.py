"""The device simulator on 12 Ising sites, against Aer."""

import time

import numpy as np
import scipy
from qiskit_aer.primitives import SamplerV2

import upea
from benchmarks.aer_reference import aer_circuit
from benchmarks.measure import at_least, seconds
from benchmarks.molecules import ising
from upea.execution.simulators.trajectories import sample_bits

SHOTS = 8192


def rows(shots=1000):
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

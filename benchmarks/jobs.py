"""Expectations, order finding, and phase estimation as a block."""

import math
import time

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import phase_estimation
from qiskit.quantum_info import random_statevector

import upea
from benchmarks import gates, peer, systems
from benchmarks.measure import Row, at_least, at_most, covers, repeat, rms, score, z_score
from upea.execution.simulators.device import fake_device

PRECISION = 1e-4


def expectation(rng, is_function):
    """Return the error over the precision, the hit, and the preparations over true sampling's."""
    state = random_statevector(16, seed=rng)
    if is_function:
        observable, chances = rng.random(16), state.probabilities()
        truth, span = chances @ observable, np.ptp(observable)
        variance = chances @ observable**2 - truth**2
    else:
        observable = systems.random_hamiltonian(rng, 4, 5)
        truth, span = state.expectation_value(observable).real, 2 * np.abs(observable.coeffs).sum()
        # Each term is sampled by itself, with the best share of the shots.
        means = np.array([state.expectation_value(each).real for each in observable.paulis])
        variance = (np.abs(observable.coeffs) @ np.sqrt(np.maximum(1 - means**2, 0))) ** 2
    found = upea.estimate_expectation(observable, state, precision=PRECISION * span, seed=rng)
    error, hit, *_ = score(found, truth)
    return (
        error / (PRECISION * span),
        hit,
        found.preparations / (variance / (PRECISION * span) ** 2),
    )


def true_order(base, modulus):
    return next(r for r in range(1, modulus) if pow(base, r, modulus) == 1)


def order(rng, options):
    """Return whether the order is right, the share of shots that gave it, and the seconds."""
    modulus = int(2 ** rng.uniform(3, 14))
    base = next(x for x in rng.integers(2, modulus, 999).tolist() if math.gcd(x, modulus) == 1)
    start = time.perf_counter()
    try:
        found = upea.find_order(base, modulus, seed=rng, **options)
    except upea.ExecutionError:
        return 0, 0, time.perf_counter() - start
    return found.order == true_order(base, modulus), found.success_rate, time.perf_counter() - start


def block_rows():
    unitaries = {"Phase gate": peer.phase_gate()[0], "Two-layer unitary": peer.two_layers()[0]}
    unitaries |= {f"Grover {n}": peer.grover(x)[0] for n, x in enumerate(gates.OTHER_FORMULAS)}
    options = {"target": fake_device("fez").target, "optimization_level": 2}
    for name, unitary in unitaries.items():
        ours, theirs = (
            np.median(
                [transpile(x, seed_transpiler=s, **options).count_ops()["cz"] for s in gates.SEEDS]
            )
            for x in (upea.phase_estimation(4, unitary), phase_estimation(4, unitary))
        )
        yield at_most(f"{name}: the block's CZ gates, against Qiskit's", ours, theirs, "{:,.0f}")


def rows():
    for name, is_function in (("Random functions", True), ("Five Pauli terms", False)):
        errors, hits, shares = repeat(expectation, 200, is_function)
        yield at_most(f"{name}: RMSE over the precision", rms(errors), 1.25)
        yield covers(f"{name}: coverage", hits, 0.93)
        yield at_most(f"{name}: bias, in standard errors", z_score(errors), 3)
        yield at_most(f"{name}: the most preparations, over sampling's", shares.max(), 0.05)
    right, rates, seconds = repeat(order, 400, {})
    yield at_least("Orders that are right, of 400", right.mean(), 0.99, "{:.1%}")
    yield at_most("The longest of them, in seconds", seconds.max(), 10)
    textbook = repeat(order, 400, {"method": "pea", "window": "uniform"})[1]
    yield Row(
        "One shot gives the order", f"{rates.mean():.1%}; the textbook's {textbook.mean():.1%}"
    )
    for base, modulus in ((7, 15), (2, 21)):
        options = {"iterative": True, "bits": 2 * modulus.bit_length(), "shots": 64, "seed": 1}
        whole, short = (
            upea.find_order(base, modulus, shortcut=x, **options) for x in (False, True)
        )
        text = f"{whole.order} and {short.order}"
        text += f", from {whole.success_rate:.0%} and {short.success_rate:.0%} of shots"
        yield Row(
            f"{base} modulo {modulus}, gate by gate and by the shortcut",
            text,
            "alike",
            whole.order == short.order,
        )
    found = [upea.factor(15, backend="realistic_kingston", seed=seed) for seed in range(10)]
    right = sum(each.factors == (3, 5) and not each.warnings for each in found)
    yield at_least(
        "15 on realistic_kingston: runs of 10 that are right, and beat chance", right, 10, "{}"
    )
    yield from block_rows()

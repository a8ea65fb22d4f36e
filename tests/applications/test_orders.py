"""Order finding and factoring."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from qiskit import transpile
from qiskit.quantum_info import Statevector

import upea
from benchmarks.jobs import true_order
from tests.support import SIGMAS
from upea.classical.simulation import evolution
from upea.cli import main
from upea.synthesis.modular import multiplier, multiplier_gates, rotating_multiplier


@settings(max_examples=6)
@given(st.integers(3, 15), st.integers(1, 14), st.integers(0, 2**32))
def test_a_multiplier_multiplies_and_clears_its_work_qubits(modulus, factor, seed):
    assume(factor < modulus and math.gcd(factor, modulus) == 1)
    circuit = multiplier(factor, modulus)
    before, after = np.zeros((2, 2**circuit.num_qubits), complex)
    before[: 2 * modulus] = np.random.default_rng(seed).normal(size=2 * modulus)
    before /= np.linalg.norm(before)
    for number in range(modulus):
        after[2 * number], after[2 * (number * factor % modulus) + 1] = before[
            2 * number : 2 * number + 2
        ]
    np.testing.assert_allclose(evolution(circuit)(before), after, atol=1e-9)


@pytest.mark.parametrize("factor", [1, 2, 4, 7, 8, 11, 13, 14])
def test_the_short_circuit_multiplies_too(factor):
    for number in range(1, 15):
        found = Statevector.from_int(2 * number + 1, 32).evolve(rotating_multiplier(factor, 15))
        assert found.data[2 * (number * factor % 15) + 1] == pytest.approx(1)


def test_the_formula_counts_the_circuits_gates():
    circuit = transpile(multiplier(11, 21), basis_gates=["cx", "u"], optimization_level=0)
    assert circuit.count_ops()["cx"] == multiplier_gates(5)


@settings(max_examples=15)
@given(st.integers(3, 2**14), st.integers(1, 2**14))
def test_the_order_is_right(modulus, base):
    assume(math.gcd(base, modulus) == 1)
    assert upea.find_order(base, modulus, seed=1).order == true_order(base, modulus)


@pytest.mark.long_cases("2-5-40")
@pytest.mark.parametrize(("base", "modulus", "shots"), [(7, 15, 200), (2, 5, 40)])
def test_the_whole_circuit_agrees_with_the_shortcut(base, modulus, shots):
    options = {"iterative": True, "bits": 7, "shots": shots, "seed": 1}
    whole, short = (upea.find_order(base, modulus, shortcut=x, **options) for x in (False, True))
    assert whole.records[0].runs[0].simulated is None is not short.records[0].runs[0].simulated
    assert whole.order == short.order == 4
    assert abs(whole.success_rate - short.success_rate) < SIGMAS * math.sqrt(0.5 / shots)


@pytest.mark.long
def test_a_device_factors_15_and_mere_noise_says_so():
    found = upea.factor(15, backend="realistic_kingston", seed=1)
    assert (found.factors, found.warnings, found.steps[-1][0]) == ((3, 5), (), "quantum")
    with pytest.warns(upea.UpeaWarning):
        noise = upea.find_order(7, 15, backend="realistic_kingston", noise_scale=100, seed=1)
    assert any("no evidence" in text for text in noise.warnings)


@settings(max_examples=15)
@given(st.integers(2, 2**14))
def test_the_factors_are_prime_and_complete(number):
    factors = upea.factor(number, seed=1).factors
    assert math.prod(factors) == number and list(factors) == sorted(factors)
    assert all(prime % n for prime in factors for n in range(2, math.isqrt(prime) + 1))


@pytest.mark.parametrize("number", [2, 1024, 3**9, 7**500, 2**61 - 1, 2 * 49])
def test_what_is_easy_needs_no_run(number):
    found = upea.factor(number)
    assert not found.records and {kind for kind, _ in found.steps} == {"classical"}


def test_a_dry_run_takes_any_size(capsys):
    assert main(["factor", str(2**2047 + 1), "--dry-run"]) == main(["order", "2", "21"]) == 0
    assert "4,099 qubits" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((6, 15), {}, "shares the factor 3"),
        ((2.0, 15), {}, "whole number"),
        ((2, 1), {}, "3 or more"),
        ((2, 2**20 + 1), {}, "dry run"),
        ((2, 15), {"precision": 0.1}, "precision does not apply"),
    ],
)
def test_bad_input_is_named(arguments, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.find_order(*arguments, **options)


def test_an_option_is_checked_even_where_no_run_is_needed():
    with pytest.raises(upea.InputError, match="no backend is named"):
        upea.factor(7, backend="absent")

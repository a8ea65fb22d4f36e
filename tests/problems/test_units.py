"""The parts that keep answers independent of units, constants and numbering, one by one.

`test_invariances.py` tests whole runs.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector, random_statevector

import upea
from benchmarks.lattices import heisenberg, hubbard, singlets
from benchmarks.molecules import ising
from tests.problems.test_invariances import (
    CONSTANTS,
    MIXED,
    PAIR,
    SHUFFLES,
    TILTED,
    UNITS,
    Change,
    integrals_of,
)
from tests.support import assert_near, long
from upea.classical.moments import moments_of
from upea.compat import HamiltonianPhaseEstimation
from upea.evolution.base import Control, RunContext
from upea.formatting import rounded, significant, with_error
from upea.inputs.hamiltonians import read_hamiltonian, read_operator
from upea.inputs.operands import state_circuit
from upea.states.branches import _tensor_factors
from upea.studies.sweeps.keys import describe_problem
from upea.synthesis.hamiltonians import hubbard as hubbard_circuits
from upea.synthesis.hamiltonians.ordering import short_order

ON_A_DEVICE = RunContext(noiseless=False, on_a_line=True, for_ladder=True, allows_shortcut=False)
# The same strings and the same range of energies as `PAIR`, with other levels.
OTHER_PAIR = SparsePauliOp(PAIR.paulis, [0.2, 1, 0.15, 0.15])


def terms_of(operator, change):
    """Return the terms but the constant, in the unit from before the change."""
    return {label: c.real / change.unit for label, c in operator.to_list() if label.strip("I")}


def fcidump(source, symmetry=""):
    rows = [
        (value, *np.add(index, 1), *[0] * (4 - len(index)))
        for array in (source["two_body"], source["one_body"])
        for index, value in np.ndenumerate(array)
    ]
    lines = [" ".join(map(str, row)) for row in [*rows, (source["constant"], 0, 0, 0, 0)]]
    header = f"&FCI NORB={len(source['one_body'])},NELEC={source['electrons']},{symmetry} &END"
    return "\n".join([header, *lines])


@pytest.mark.long
def test_a_gap_and_an_energy_in_joules():
    options = {"depth": 6, "shots": 256, "seed": 1}
    gap = upea.estimate_gap(1e-21 * PAIR, "01", "10", **options)
    energy = upea.estimate_energy(1e-21 * PAIR, "01", reference=True, **options)
    assert_near(gap / 1e-21, 1.7088, stderr_below=0.2)
    assert_near(energy / 1e-21, -0.8544, stderr_below=0.1)
    assert "e-21 ± 0." in str(gap)


@settings(max_examples=5)
@given(UNITS, CONSTANTS)
def test_every_form_of_input_keeps_its_terms(unit, constant):
    change, integrals = Change(unit, constant), integrals_of("heh_plus.fcidump")
    changed, operator = change.hamiltonian(integrals), change.hamiltonian(MIXED)
    for source, original in [
        (changed, integrals),
        (fcidump(changed), integrals),
        (operator.to_matrix(), MIXED),
        (" ".join(f"{c.real:+} {label}" for label, c in operator.to_list()), MIXED),
    ]:
        found = terms_of(read_hamiltonian(source, None), change)
        right = terms_of(read_hamiltonian(original, None), Change())
        for label in found | right:  # a matrix's rounding errors may appear as terms
            assert found.get(label, 0) == pytest.approx(right.get(label, 0), abs=1e-7)


@settings(max_examples=5)
@given(UNITS, CONSTANTS)
def test_bad_input_is_refused_in_every_unit(unit, constant):
    change, integrals = Change(unit, constant), integrals_of("heh_plus.fcidump")
    lopsided = change.hamiltonian(integrals | {"one_body": np.triu(integrals["one_body"])})
    complex_valued = integrals | {"one_body": (1 + 0.1j) * integrals["one_body"]}
    for source, cause in [
        (change.hamiltonian(PAIR + SparsePauliOp("XY", 1e-3j)), "not Hermitian"),
        (lopsided, "symmetry of real orbitals"),
        (fcidump(lopsided), "two different values"),
        (change.hamiltonian(complex_valued), "real numbers"),
        (fcidump(change.hamiltonian(integrals), "ORBSYM=1,2,ISYM=2,"), "ORBSYM"),
    ]:
        with pytest.raises(upea.InputError, match=cause):
            read_operator(source, [])


@settings(max_examples=5)
@given(UNITS, CONSTANTS)
def test_moments_follow_the_unit_and_ignore_the_constant(unit, constant):
    mean, variance, third = moments_of(Change(unit, constant).hamiltonian(MIXED), TILTED, None)
    found = mean / unit - constant, variance / unit**2, third / unit**3
    assert found == pytest.approx(moments_of(MIXED, TILTED, None), abs=1e-6)


@pytest.mark.parametrize("change", [Change(1e-24), Change(1e12, 1e9)])
def test_a_mean_field_and_the_lowest_known_state_follow_the_unit(change):
    original, changed = (upea.EnergyProblem(x.hamiltonian(hubbard(4))) for x in (Change(), change))
    found = np.array([changed.lowest_determinant, changed.mean_energy(may_simulate=False)])
    right = original.lowest_determinant, original.mean_energy(may_simulate=False)
    assert found / change.unit - change.constant == pytest.approx(right, abs=1e-5)
    assert changed.evolution(ON_A_DEVICE._replace(for_ladder=False)).dropped_qubits == 3


def test_a_huge_constant_drowns_no_term():
    operator = 1e-21 * PAIR + SparsePauliOp("II", 1.0)
    gap = upea.estimate_gap(operator, "01", "10", backend="exact", depth=32, seed=1)
    assert_near(gap / 1e-21, 1.7088)
    energy = upea.estimate_energy(operator, "01", taper=True, backend="exact", seed=1)
    assert energy.value == 1 and energy.stderr > 0 and "constant term" in energy.warnings[-1]
    assert [round(level.weight, 1) for level in energy.components] == [1, 0]


@pytest.mark.parametrize("change", [Change(1e-24, 1e3), Change(1e12, -1e6, shuffle=3)])
def test_the_class_of_qiskit_algorithms_follows_the_unit(change):
    state = state_circuit(change.state("01", of_fermions=False), [])
    estimator = HamiltonianPhaseEstimation(5, backend="exact", seed=1)
    result = estimator.estimate(change.hamiltonian(PAIR), state, bound=1.2 * change.unit)
    assert_near(result.estimate / change.unit - change.constant, -0.8544)


def test_tiny_hamiltonians_are_told_apart_and_older_records_still_extend():
    first, second = (upea.EnergyProblem(1e-21 * x, "01") for x in (PAIR, OTHER_PAIR))
    options = {"backend": "exact", "shots": 256}
    record = upea.Experiment(first, seed=1, out="run.json", **options).run()
    with pytest.raises(upea.InputError, match="different problems"):
        record + upea.Experiment(second, seed=2, **options).run()
    with pytest.raises(upea.InputError, match="another problem"):
        upea.Experiment(second, extend="run.json")
    assert describe_problem(first) != describe_problem(second)
    of_same_seed = upea.analyze(upea.Experiment(second, seed=1, **options).run())
    assert_near((of_same_seed - upea.analyze(record)) / 1e-21, 1.7088)

    older = replace(record, quantity=record.quantity.model_copy(update={"coefficients": None}))
    older.save("older.json")
    assert upea.Experiment(first, extend="older.json", seed=2).run().shots == 512


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (with_error(1.70881e-21, 1.23e-24), "1.7088e-21 ± 0.0012e-21"),
        (with_error(-8.5441e11, 2.3e8), "-8.5441e+11 ± 0.0023e+11"),
        (with_error(1e-30, 2.3e-24), "0.0e-24 ± 2.3e-24"),
        (with_error(0.30001, 1.2e-4), "0.30001 ± 0.00012"),
        (rounded(3e-21, 0.0), "3e-21"),
        (significant(1e6 - 0.854412345, 2), "999999.14559"),
        (significant(-0.854412345e-21, 3e-21), "-8.54412e-22"),
    ],
)
def test_numbers_print_with_their_significant_digits(text, right):
    assert text == right


@given(SHUFFLES, st.integers(3, 14), st.booleans())
def test_a_chain_or_a_ring_is_put_in_order(shuffle, sites, is_ring):
    bonds = [(site, (site + 1) % sites) for site in range(sites - 1 + is_ring)]
    natural = SparsePauliOp.from_sparse_list([("ZZ", bond, 1) for bond in bonds], sites)
    assert short_order(natural) == list(range(sites))
    change = Change(shuffle=shuffle)
    places = np.argsort(short_order(change.hamiltonian(natural)))[change.positions(sites)]
    assert sum(abs(places[a] - places[b]) for a, b in bonds) == (sites - 1) * (1 + is_ring)


@given(SHUFFLES)
def test_a_states_factors_are_found_on_any_qubits(shuffle):
    parts = [random_statevector(2**qubits, shuffle + qubits) for qubits in (3, 2, 1)]
    ghz = Statevector(np.sqrt([0.5, 0, 0, 0, 0, 0, 0, 0.5]))
    product = parts[0].expand(parts[1]).expand(parts[2]).expand(ghz)
    positions = Change(shuffle=shuffle).positions(9)
    state = {
        sum((basis >> qubit & 1) << place for qubit, place in enumerate(positions)): amplitude
        for basis, amplitude in enumerate(product.data)
        if amplitude
    }
    factors = _tensor_factors(state)
    assert sorted(map(len, factors)) == [2, 2, 4, 8]
    overlap = sum(
        state[sum(bases)].conjugate() * np.prod([f[b] for f, b in zip(factors, bases, strict=True)])
        for bases in itertools.product(*factors)
    )
    assert abs(overlap) == pytest.approx(1)


@settings(max_examples=3)
@given(SHUFFLES)
def test_renumbered_sites_keep_the_signs_of_the_fermions(shuffle):
    change, state = Change(shuffle=shuffle), random_statevector(64, shuffle)
    shuffled = read_hamiltonian(change.hamiltonian(hubbard(3)), None)
    moved = hubbard_circuits.with_sites_in_order(state_circuit(state, []), change.positions(3))
    found = Statevector(moved).expectation_value(read_hamiltonian(hubbard(3), None))
    assert found == pytest.approx(state.expectation_value(shuffled))


def shuffled_problem(name, change):
    def moved(state):
        return change.state(state, of_fermions=name.startswith("hubbard"))

    if name == "ising":
        return upea.EnergyProblem(change.hamiltonian(ising(8)), moved("+" * 8))
    if name == "singlets":
        states = [moved(Statevector(singlets(6, triplet=x))) for x in (False, True)]
        return upea.GapProblem(change.hamiltonian(heisenberg(6)), *states)
    if name == "hubbard gap":
        return upea.GapProblem(change.hamiltonian(hubbard(4)), moved("01100110"), moved("01010110"))
    return upea.EnergyProblem(change.hamiltonian(hubbard(4)), reference=True)


def gates_of(problem, context=ON_A_DEVICE):
    """Return the two-qubit gates before the Trotter steps, and those in one step."""
    entering, step, _ = problem.evolution(context).blocks(1, Control.REVERSAL)
    return entering.circuit.num_nonlocal_gates(), step.circuit.num_nonlocal_gates()


@pytest.mark.parametrize("shuffle", [1, long(2), long(3)])
@pytest.mark.parametrize("name", ["ising", long("singlets"), "hubbard", "hubbard gap"])
def test_a_relabelled_chain_takes_as_few_gates(name, shuffle):
    entering, step = gates_of(shuffled_problem(name, Change()))
    new_entering, new_step = gates_of(shuffled_problem(name, Change(shuffle=shuffle)))
    assert new_step == step and new_entering <= 1.5 * entering


@pytest.mark.long
@pytest.mark.parametrize("name", ["ising", "hubbard", "hubbard gap"])
def test_a_run_from_before_the_renumbering_is_extended_with_its_own_steps(name):
    problem = shuffled_problem(name, Change(shuffle=2))
    saved = problem.evolution(ON_A_DEVICE).recorded()
    older = saved.model_copy(update={"coefficients": None})
    _, step = gates_of(problem, ON_A_DEVICE._replace(saved=saved))
    _, older_step = gates_of(problem, ON_A_DEVICE._replace(saved=older))
    assert step == gates_of(problem)[1] < older_step

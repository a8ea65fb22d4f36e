"""`estimate_resources` and `upea resources`, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import upea
from benchmarks.budget import ERROR, encoded, fewest_steps, least_energies
from tests.problems.test_invariances import Change, integrals_of
from tests.support import CIRCUITS, assert_covers, write
from upea.classical.sectors import Sector
from upea.cli import main
from upea.inputs.hamiltonians import fcidump, molecules, read_content, read_hamiltonian
from upea.inputs.operands import state_circuit
from upea.synthesis.fermions import jordan_wigner

H4 = integrals_of("h4.fcidump")


def spectrum(integrals, molecule):
    operator = jordan_wigner(integrals.constant, integrals.one_body, integrals.two_body, 1e-11)
    sector = Sector(operator, state_circuit(molecule.hartree_fock(), []))
    energies, vectors = np.linalg.eigh(sector.matrix.toarray())
    return energies, np.abs(sector.vector @ vectors) ** 2


@pytest.mark.parametrize("name", ["h4.fcidump", "h2_curve/2.50.fcidump"])
def test_the_budget_holds_for_the_rounded_hamiltonian_and_wastes_little(name):
    source = integrals_of(name)
    molecule = read_content(source, [], None)
    energies, weights = spectrum(molecule.integrals, molecule)
    budget = upea.estimate_resources(source, error=ERROR, overlap=float(weights[0]))
    row = next(budget.table.itertuples())
    walk = *spectrum(encoded(source, row).integrals(), molecule), row

    def hits(steps):
        window, rng = np.kaiser(2 * steps, budget.kaiser_beta), np.random.default_rng(0)
        return np.abs(least_energies(*walk, window, budget.repeats, rng) - energies[0]) <= ERROR

    assert_covers(hits(budget.steps), 0.95)
    with pytest.raises(AssertionError):
        assert_covers(hits(int(budget.steps / 1.5)), 0.95)
    assert budget.total_steps < 1.5 * fewest_steps(energies, weights, row, 0.95)


def test_the_table_shares_out_the_whole_error():
    budget = upea.estimate_resources(CIRCUITS / "h2o.fcidump", error=0.01, overlap=0.5)
    table = budget.table.set_index("method")
    assert table.filter(like="_error").sum(axis=1).tolist() == pytest.approx([0.01] * 5)
    assert (table.toffolis == table.steps * table.repeats * table.toffolis_per_step).all()
    assert table.truncation_error[budget.method] > 0
    for name in ("one_norm", "steps", "repeats", "total_steps", "toffolis", "logical_qubits"):
        assert getattr(budget, name) == table[name].iloc[0]
    assert table.one_norm["double factorisation"] == pytest.approx(53.9, abs=0.1)
    assert table.one_norm["double factorisation, shifted"] == pytest.approx(27.8, abs=0.1)
    assert (
        table.one_norm["Pauli sum"] == table.one_norm["Trotter steps"] == pytest.approx(72, abs=0.1)
    )
    assert table.toffolis.idxmax() == "Trotter steps"
    assert budget.logical_counts["cczCount"] * budget.repeats == budget.toffolis


def test_a_pauli_sum_is_sized_for_the_steepest_point_of_the_walk():
    budget = upea.estimate_resources("X0 X1 + 0.5 Z0 - 0.5 Z1 + 7", error=1e-3)
    row = budget.table.iloc[0]
    assert (budget.one_norm, row.centre, row.slope) == (2, 7, 1)
    assert 2.55 < budget.steps * row.phase_estimation_error / budget.one_norm < 2.6


@settings(max_examples=3)
@given(st.floats(-24, 12), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_no_unit_constant_or_order_of_the_orbitals_matters(exponent, constant, shuffle):
    change = Change(10**exponent, constant, shuffle)
    tables = [
        upea.estimate_resources(source, error=error).table[:4]
        for source, error in [(H4, ERROR), (change.hamiltonian(H4), ERROR * change.unit)]
    ]
    assert tables[1].toffolis.tolist() == pytest.approx(tables[0].toffolis.tolist(), rel=0.02)
    assert (tables[1].one_norm / change.unit).tolist() == pytest.approx(tables[0].one_norm.tolist())


def test_an_active_space_is_that_of_an_energy():
    table = upea.estimate_resources(
        CIRCUITS / "lih.fcidump", error=ERROR, active_space=(2, 3)
    ).table
    problem = upea.EnergyProblem(
        CIRCUITS / "lih.fcidump", active_space=(2, 3), evolution="qubitization"
    )
    one_norm = -problem.exact_evolution().quantity.scale / 2
    assert table.set_index("method").one_norm["Pauli sum, shifted"] == pytest.approx(one_norm)


def test_too_many_integrals_for_pauli_terms_still_get_a_budget(monkeypatch):
    monkeypatch.setattr(molecules, "_MAX_INTEGRALS", 10)
    monkeypatch.setattr(molecules, "jordan_wigner", None)
    budget = upea.estimate_resources(H4, error=ERROR)
    assert len(budget.table) == 4
    assert "too many Pauli terms" in budget.notes[0]


def test_unrestricted_orbitals_get_the_pauli_sum():
    lines = "0.7 1 1 1 1 / 0.6 1 1 2 2 / 0.7 2 2 2 2 / -1.1 1 1 0 0 / -1.2 2 2 0 0 / 0.5 0 0 0 0"
    text = "&FCI NORB=2, NELEC=1, UHF=.TRUE. &END\n" + lines.replace(" / ", "\n")
    budget = upea.estimate_resources(text, error=ERROR)
    assert budget.method == "Pauli sum"
    assert "unrestricted" in budget.notes[0]


@pytest.mark.parametrize("electrons", [0, 1, 2])
def test_a_single_orbital_takes_one_step(electrons):
    source = {"one_body": [[-1.0]], "two_body": [[[[0.5]]]], "electrons": electrons}
    budget = upea.estimate_resources(source, error=ERROR)
    assert (budget.steps, budget.one_norm) == (1, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overlap": 0}, "no weight on the ground level"),
        ({"overlap": 1.2}, "overlap"),
        ({"confidence": 95}, "confidence"),
        ({"confidence": 1}, "confidence"),
        ({"error": 0}, "error"),
        ({"error": float("nan")}, "error"),
        ({"error": "0.1"}, "error"),
        ({"error": 1e-18}, "below what the Hamiltonian's digits allow"),
        ({"active_space": (2, 2)}, "needs a molecule"),
    ],
    ids=str,
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(upea.InputError, match=message):
        upea.estimate_resources("X + Z", **{"error": 0.01} | options)


def test_a_constant_is_refused():
    with pytest.raises(upea.InputError, match="is the constant 3"):
        upea.estimate_resources("3 I", error=0.01)


@pytest.mark.parametrize(
    ("rounded", "too_small"), [(lambda x: x.round(5), 1e-5), (lambda x: x.astype("f4"), 1e-7)]
)
def test_the_integrals_digits_limit_the_error(rounded, too_small):
    source = H4 | {name: rounded(H4[name]) for name in ("one_body", "two_body")}
    with pytest.raises(upea.InputError, match="digits allow"):
        upea.estimate_resources(source, error=too_small)
    allowed = upea.estimate_resources(source, error=ERROR).table.input_error[0]
    exact, found = (
        np.linalg.eigvalsh(read_hamiltonian(x, None).to_matrix())[0] for x in (H4, source)
    )
    assert abs(found - exact) < allowed


def test_a_lattice_models_round_numbers_are_exact():
    budget = upea.estimate_resources(CIRCUITS / "lattices" / "hubbard.fcidump", error=1e-7)
    assert budget.table.input_error.max() < 1e-12


@pytest.mark.long
def test_the_command_prints_and_saves(capsys):
    command = ["resources", str(CIRCUITS / "h2.fcidump"), "--error", "0.0016", "--overlap", "0.9"]
    assert main([*command, "--table", "budget.csv", "--plot", "budget.png"]) == 0
    assert "Toffoli gates" in capsys.readouterr().out
    assert Path("budget.png").stat().st_size
    assert main([*command, "--table", "budget.csv"]) == 2
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["toffolis"] == pd.read_csv("budget.csv").toffolis[0]


def test_a_large_fcidump_is_read_in_pieces(monkeypatch):
    path = CIRCUITS / "h2o.fcidump"
    whole = read_content(path, [], None).integrals
    monkeypatch.setattr("upea.inputs.hamiltonians.MAX_FILE_BYTES", 1000)
    monkeypatch.setattr(fcidump, "_PIECE_CHARACTERS", 500)
    assert np.array_equal(read_content(path, [], None).integrals.two_body, whole.two_body)
    lines = path.read_text().split("\n")
    lines[199] = "0.5 1 1 1"
    with pytest.raises(upea.InputError, match="line 200 must hold"):
        read_content(write("damaged", "\n".join(lines)), [], None)
    with pytest.raises(upea.InputError, match="only an FCIDUMP file may exceed"):
        read_content(write("sum", "0.5 X0 +\n" * 200), [], None)

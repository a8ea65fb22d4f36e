"""Molecules on a device."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import upea
from tests.support import CIRCUITS, SIGMAS, assert_covers, assert_near, holds, write
from upea.classical import trotter_error
from upea.cli import main
from upea.evolution import product_formula

H2, GROUND = CIRCUITS / "h2.fcidump", -1.137306
STRETCHED = CIRCUITS / "h2_curve" / "2.50.fcidump"
DEVICE = {"backend": "realistic_kingston", "seed": 1}
ISING = SparsePauliOp.from_sparse_list(
    [("ZZ", [i, i + 1], -1) for i in range(5)] + [("X", [i], -2) for i in range(6)], 6
)


def test_the_default_reaches_chemical_accuracy_and_solves_nothing(monkeypatch, capsys):
    for module in (product_formula, trotter_error):
        monkeypatch.setattr(module, "Sector", None)
    monkeypatch.setattr(np.linalg, "eig", None)
    command = [
        "energy",
        str(H2),
        "--backend",
        "realistic_kingston",
        "--seed",
        "1",
        "--out",
        "r.json",
    ]
    assert main(command) == 0
    assert "4 qubits were tapered to 1" in capsys.readouterr().out
    estimate = upea.analyze("r.json")
    assert_near(estimate, GROUND, stderr_below=4e-4)
    assert 0 < estimate.systematic_error < 4e-4
    assert not estimate.warnings


@pytest.mark.long
def test_extrapolating_removes_the_shift_that_one_step_size_leaves():
    options = {"backend": "fake_kingston", "ladder": True, "steps": 2, "depth": 40, "shots": 2048}
    found = [upea.estimate_energy(H2, extrapolate=True, seed=n, **options) for n in range(8)]
    errors = np.array([each.value - GROUND for each in found])
    assert abs(errors.mean()) < SIGMAS * found[0].stderr / 8**0.5 < 2e-3
    assert_covers([holds(each, GROUND) for each in found], 0.95)
    control = upea.estimate_energy(H2, extrapolate=False, seed=1, **options)
    assert control.value - GROUND > SIGMAS * control.stderr + 2e-3
    assert holds(control, GROUND)


@pytest.mark.long
def test_both_levels_of_a_stretched_bond_and_a_better_state():
    options = {"ladder": True, "depth": 60, **DEVICE}
    plain = upea.estimate_energy(STRETCHED, **options)
    better = upea.estimate_energy(STRETCHED, {"0011": 0.77, "1100": -0.64}, **options)
    assert [each.weight for each in plain.components] == pytest.approx([0.59, 0.41], abs=0.05)
    assert better.components[0].weight > 0.97
    for estimate in (plain, better):
        assert_near(estimate, -0.936055, stderr_below=1e-3)


@pytest.mark.long_cases("<lambda>-3-14", "<lambda>-4-90", "<lambda>-6-10")
@pytest.mark.parametrize(
    ("problem", "qubits", "most"),
    [
        (lambda: upea.EnergyProblem(H2), 2, 0),
        (lambda: upea.EnergyProblem(CIRCUITS / "heh_plus.fcidump"), 3, 14),
        (lambda: upea.EnergyProblem(CIRCUITS / "h3_plus.fcidump"), 4, 90),
        (lambda: upea.EnergyProblem(ISING, "++++++"), 6, 10),
    ],
)
def test_steps_are_cheap_and_never_merged(problem, qubits, most):
    problem = problem()
    short, long = (
        upea.Experiment(problem, ladder=True, depth=n, shots=64, **DEVICE) for n in (8, 24)
    )
    steps = long.plan.largest - short.plan.largest
    before, after = short.transpiled.count_ops(), long.transpiled.count_ops()
    assert after["cz"] - before["cz"] <= most * steps
    assert after["sx"] - before["sx"] >= 2 * steps > 0
    assert long.plan.qubits == qubits


def test_a_chain_with_a_symmetry_that_flips_bits():
    estimate = upea.estimate_energy(ISING, "++++++", ladder=True, depth=30, shots=2048, **DEVICE)
    assert_near(estimate, np.linalg.eigvalsh(ISING.to_matrix())[0], stderr_below=0.08)


@pytest.mark.long
def test_options_that_were_given_are_obeyed():
    register = upea.Experiment(upea.EnergyProblem(H2), bits=3, **DEVICE)
    assert (register.plan.protocol.form, register.plan.qubits) == ("register", 4)
    assert_near(upea.analyze(register.run()), GROUND, stderr_below=5e-3)
    deeper = upea.Experiment(upea.EnergyProblem(H2, steps=4), bits=3, **DEVICE).preview()
    assert deeper.cost.two_qubit_gates > 2 * 14  # a register's steps are not merged either
    assert upea.Experiment(upea.EnergyProblem(H2, taper=False), **DEVICE).plan.qubits == 5
    assert upea.Experiment(upea.EnergyProblem(H2), ladder=False, **DEVICE).plan.protocol.bits > 1
    assert upea.Experiment(upea.EnergyProblem(H2)).plan.qubits == 10
    assert upea.Experiment(upea.EnergyProblem(H2, taper=True)).plan.qubits == 7
    assert (
        upea.Experiment(upea.EnergyProblem(H2, order=4), **DEVICE).plan.protocol.step_errors is None
    )


@pytest.mark.long_cases("options0-10", "options2-5")
@pytest.mark.parametrize(("options", "size"), [({}, 10), ({"bits": 2}, 6), ({"ladder": True}, 5)])
def test_a_layout_for_every_qubit_of_the_hamiltonian_still_works(options, size):
    layout = list(range(20, 20 + size))
    write(
        "backends.yaml", f"backends: {{line: {{kind: fake, device: kingston, layout: {layout}}}}}"
    )
    circuit = upea.Experiment(
        upea.EnergyProblem(H2), backend="line", shots=64, **options
    ).transpiled
    assert {circuit.find_bit(q).index for x in circuit.data for q in x.qubits} <= set(layout)


@pytest.mark.long_cases("combined")
@pytest.mark.parametrize("backend", ["aer", "combined"])
def test_extrapolating_on_aer(backend):
    options = {"extrapolate": True, "taper": True, "depth": 12, "shots": 1024, "seed": 1}
    assert_near(upea.estimate_energy(H2, backend=backend, **options), GROUND, stderr_below=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"extrapolate": True, "bits": 3}, "needs a ladder"),
        ({"extrapolate": True, "order": 1}, "second-order formula"),
        ({"extrapolate": True, "evolution": "exact"}, "exact"),
        ({"extrapolate": True, "backend": "exact"}, "use aer"),
        ({"extrapolate": True, "shortcut": True}, "shortcut"),
        ({"taper": "yes"}, "taper"),
        ({"state": {"0011": 1, "11": 1}}, "one length"),
        ({"state": {"0011": "big"}}, "not a number"),
        ({"state": {"0011": 0}}, "zero"),
    ],
)
def test_what_does_not_apply_is_refused(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_energy(H2, **options)

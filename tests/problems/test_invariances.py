"""No answer depends on the unit of energy, on a constant term, or on how the qubits are numbered.

Each kind of problem is run as it is and after a change, with one seed. A change of unit or constant
leaves the circuits as they were up to rounding, so the two results must agree far within their
error. Relabelled qubits give other circuits, so those results agree only within their errors.
"""

import re
import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from benchmarks.lattices import heisenberg, hubbard, singlets
from benchmarks.molecules import ising
from tests.support import CIRCUITS, SIGMAS, circuit_of, long
from upea.inputs.hamiltonians import read_hamiltonian, read_operator
from upea.inputs.operands import state_circuit

DEVICE = "realistic_kingston"
PAIR = SparsePauliOp(["IZ", "ZI", "XX", "YY"], [1, 0.2, 0.15, 0.15])
MIXED = SparsePauliOp(["IIZ", "IZZ", "ZII", "XXI", "IXY", "ZIX"], [1, 0.6, -0.8, 0.2, 0.15, 0.1])
# No Clifford circuit prepares this state, so its moments are found gate by gate.
TILTED = circuit_of(3, ("ry", 0.3, 0), ("cx", 0, 1), ("x", 0), ("rx", 0.2, 2))


@dataclass(frozen=True)
class Change:
    """H becomes unit·(H + constant), and qubit or orbital q becomes `positions[q]`."""

    unit: float = 1.0
    constant: float = 0.0
    shuffle: int | None = None

    def positions(self, size):
        if self.shuffle is None:
            return list(range(size))
        return np.random.default_rng(self.shuffle).permutation(size).tolist()

    def hamiltonian(self, source):
        if isinstance(source, dict):
            order = np.argsort(self.positions(len(source["one_body"])))
            return source | {
                "one_body": self.unit * source["one_body"][np.ix_(order, order)],
                "two_body": self.unit * source["two_body"][np.ix_(order, order, order, order)],
                "constant": self.unit * (source.get("constant", 0) + self.constant),
            }
        moved = source.apply_layout(self.positions(source.num_qubits))
        return self.unit * (moved + SparsePauliOp("I" * source.num_qubits, self.constant))

    def state(self, state, *, of_fermions):
        """The fermions' states here are single determinants, whose sign does not matter."""
        circuit = state_circuit(state, [])
        positions = self.positions(circuit.num_qubits)
        if of_fermions:
            orbitals = self.positions(circuit.num_qubits // 2)
            positions = [2 * orbital + spin for orbital in orbitals for spin in (0, 1)]
        if isinstance(state, str):
            return "".join(state[::-1][qubit] for qubit in np.argsort(positions))[::-1]
        moved = QuantumCircuit(circuit.num_qubits).compose(circuit, positions)
        return moved if isinstance(state, QuantumCircuit) else Statevector(moved)

    def options(self, options):
        changed = dict(options)
        for name in {"precision", "tolerance"} & options.keys():
            changed[name] *= self.unit
        if "energy_range" in options:
            ends = options["energy_range"]
            changed["energy_range"] = [self.unit * (end + self.constant) for end in ends]
        return changed


@dataclass(frozen=True, eq=False)
class Case:
    kind: type
    hamiltonian: object
    states: tuple = ()
    arguments: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def experiment(self, backend, change):
        of_fermions = isinstance(self.hamiltonian, dict)
        states = [change.state(state, of_fermions=of_fermions) for state in self.states]
        hamiltonian = change.hamiltonian(self.hamiltonian)
        problem = self.kind(hamiltonian, *states, **change.options(self.arguments))
        options = {} if "precision" in self.options else {"shots": 1024}
        options |= change.options(self.options)
        return upea.Experiment(problem, backend=backend, seed=1, **options)

    def outcome(self, backend, change):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", upea.UpeaWarning)  # the results list them too
            experiment = self.experiment(backend, change)
            return experiment.preview(), upea.analyze(experiment.run())

    def restored(self, change, value):
        """Return a changed problem's value in the terms of the original problem."""
        return value / change.unit - (0 if self.kind is upea.GapProblem else change.constant)


def integrals_of(name):
    molecule = read_operator(CIRCUITS / name, []).molecule
    return {
        "one_body": molecule.integrals.one_body[0],
        "two_body": molecule.integrals.two_body[0, 0],
        "constant": molecule.integrals.constant,
        "electrons": sum(molecule.target.electrons),
    }


def energy(hamiltonian, state=None, options=None, **arguments):
    states = () if state is None else (state,)
    return Case(upea.EnergyProblem, hamiltonian, states, arguments, options or {})


LADDER = {"ladder": True, "depth": 16}
# Simulating Trotter steps takes a time in proportion to the settings, of which few shots have few.
SHALLOW = {"ladder": True, "depth": 6, "shots": 128}
H2 = read_hamiltonian(CIRCUITS / "h2.fcidump", None)
CASES = {
    "default": energy(MIXED, TILTED),
    "ladder": energy(MIXED, TILTED, LADDER),
    "register": energy(PAIR, "01", {"bits": 3}),
    "iterative": energy(PAIR, "01", {"bits": 3, "iterative": True, "shots": 256}),
    "precision": energy(PAIR, "01", {"precision": 5e-3}),
    "range": energy(PAIR, "01", LADDER, energy_range=(-1, 1)),
    "trotter": energy(PAIR, "01", {"bits": 3}, evolution="trotter"),
    "first order": energy(PAIR, "01", {"bits": 3}, order=1, steps=2),
    "tolerance": energy(PAIR, "01", LADDER, tolerance=0.01),
    "extrapolated": energy(MIXED, "001", SHALLOW, extrapolate=True),
    "tapered": energy(H2, "0011", LADDER, taper=True),
    "untapered": energy(PAIR, "01", LADDER, taper=False),
    "reversed label": energy(PAIR, "10", LADDER),
    "reference": energy(PAIR, "01", SHALLOW, reference=True),
    "spin chain": energy(heisenberg(4), Statevector(singlets(4)), SHALLOW, reference=True),
    "ising chain": energy(ising(5), "+++++", LADDER),
    "molecule": energy(integrals_of("heh_plus.fcidump"), options=LADDER),
    "active space": energy(integrals_of("lih.fcidump"), options=LADDER, active_space=(2, 2)),
    "excited molecule": energy(integrals_of("h2.fcidump"), "1100", LADDER),
    "rotated orbitals": energy(hubbard(2), options=LADDER, reference=False),
    "hubbard chain": energy(hubbard(3) | {"electrons": 2}, options=SHALLOW, reference=True),
    "walk": energy(MIXED, TILTED, evolution="qubitization"),
    "walk's ladder": energy(PAIR, "01", LADDER, evolution="qubitization"),
    "molecule's walk": energy(integrals_of("heh_plus.fcidump"), evolution="qubitization"),
    "gap": Case(upea.GapProblem, PAIR, ("01", "10"), options=SHALLOW),
    "gap of long terms": Case(upea.GapProblem, MIXED, ("001", "101"), options=SHALLOW),
    "molecule's gap": Case(
        upea.GapProblem, integrals_of("h2.fcidump"), ("0011", "0101"), {}, SHALLOW
    ),
    "mean": Case(upea.ExpectationProblem, PAIR, ("0+",), options={"depth": 4}),
    "commuting mean": Case(upea.ExpectationProblem, MIXED[:3], (TILTED,), options={"depth": 4}),
}
# The backend "exact" runs no circuits, so it cannot run these.
NEED_CIRCUITS = {"extrapolated", "reference", "spin chain", "hubbard chain"}
# A device model is slow, so it runs one case of each evolution and each kind of problem.
ON_THE_DEVICE = {"trotter", "tapered", "reference", "molecule", "gap", "commuting mean"}
ON_THE_DEVICE |= {"walk's ladder"}
QUICK = {
    ("default", "exact"),
    ("trotter", "exact"),
    ("excited molecule", "exact"),
    ("rotated orbitals", "exact"),
    ("molecule's walk", "exact"),
    ("gap", "exact"),
    ("mean", "exact"),
    ("tapered", "aer"),
    ("gap", DEVICE),
    ("reference", "aer"),
}
RUNS = [
    (name, backend) if (name, backend) in QUICK else long(name, backend)
    for name in CASES
    for backend in ("exact", "aer", DEVICE)
    if backend != "exact" or name not in NEED_CIRCUITS
    if backend != DEVICE or name in ON_THE_DEVICE
]

UNITS = st.floats(-24, 12).map(lambda exponent: 10**exponent)
CONSTANTS = st.builds(
    lambda sign, power: sign * 10**power, st.sampled_from([1, -1]), st.floats(0, 8)
)
SHUFFLES = st.integers(0, 2**16)


@cache
def original(name, backend):
    return CASES[name].outcome(backend, Change())


def without_numbers(texts):
    return [re.sub(r"[-+]?\d+([.,]\d+)*(e[-+]\d+)?", "#", text) for text in texts]


def assert_same_run(name, backend, change):
    """Rounding may move a shot to another outcome, which is all that the tolerances allow for."""
    case, unit = CASES[name], change.unit
    (preview, estimate), (new_preview, new) = original(name, backend), case.outcome(backend, change)
    assert new_preview.expected_stderr / unit == pytest.approx(preview.expected_stderr, rel=0.05)
    assert new.record.protocol.form == estimate.record.protocol.form
    assert new.cost.qubits == estimate.cost.qubits
    assert new.stderr / unit == pytest.approx(estimate.stderr, rel=0.1)
    found = [case.restored(change, each) for each in (new.value, *new.interval)]
    assert found == pytest.approx([estimate.value, *estimate.interval], abs=estimate.stderr / 2)
    for texts, new_texts in [
        (preview.warnings, new_preview.warnings),
        (preview.notes, new_preview.notes),
        (estimate.warnings, new.warnings),
    ]:
        assert without_numbers(new_texts) == without_numbers(texts)
    run, new_run = estimate.record.runs[0], new.record.runs[0]
    assert (new_run.companion or 0) == pytest.approx(run.companion or 0, rel=1e-3)
    if run.mean_energy is not None:
        assert case.restored(change, new_run.mean_energy) == pytest.approx(
            run.mean_energy, abs=1e-5
        )


def assert_as_good(name, backend, change):
    case, unit = CASES[name], change.unit
    (preview, estimate), (new_preview, new) = original(name, backend), case.outcome(backend, change)
    assert new.record.protocol.form == estimate.record.protocol.form
    assert new_preview.expected_stderr / unit == pytest.approx(preview.expected_stderr, rel=0.3)
    # The shots differ, so either run may by chance suspect a blend, and widen its interval.
    if not (new.components[0].blended or estimate.components[0].blended):
        assert 0.5 < np.ptp(new.interval) / unit / np.ptp(estimate.interval) < 2
    allowed = SIGMAS * np.hypot(estimate.stderr, new.stderr / unit)
    allowed += estimate.systematic_error + new.systematic_error / unit
    assert abs(case.restored(change, new.value) - estimate.value) < allowed


@pytest.mark.parametrize(("name", "backend"), RUNS)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(UNITS.filter(lambda unit: unit != 1), CONSTANTS)
@example(1e-24, 0.0)
def test_a_unit_and_a_constant_change_only_the_numbers(name, backend, unit, constant):
    # The last digits of angles sway a whole circuit's transpilation, so a device draws other shots.
    is_transpiled_whole = CASES[name].kind is upea.ExpectationProblem or name == "trotter"
    has_other_shots = backend == DEVICE and is_transpiled_whole
    check = assert_as_good if has_other_shots else assert_same_run
    check(name, backend, Change(unit, constant))


@pytest.mark.parametrize(("name", "backend"), RUNS)
@settings(max_examples=1, phases=[Phase.generate])
@given(SHUFFLES.filter(lambda seed: Change(shuffle=seed).positions(2) == [1, 0]))
def test_relabelled_qubits_give_the_same_answer(name, backend, shuffle):
    assert_as_good(name, backend, Change(shuffle=shuffle))

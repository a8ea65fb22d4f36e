"""Two-qubit gates on FakeFez, at optimisation level 2: the median of five seeds."""

from statistics import median

from qiskit import transpile
from qiskit.synthesis import LieTrotter, SuzukiTrotter
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import (
    AmplitudeEstimation,
    EstimationProblem,
    HamiltonianPhaseEstimation,
    PhaseEstimation,
)

import upea
from benchmarks import peer
from benchmarks.energies import H2
from benchmarks.measure import at_least, at_most
from benchmarks.work import FORMULA
from upea.execution.simulators.device import fake_device
from upea.inputs.hamiltonians import read_hamiltonian

SEEDS = range(5)
OTHER_FORMULAS = [
    "(a | b | c) & (~a | d) & (b | ~d)",
    "(a & b) | (c & ~d)",
    "(a ^ b) & (c | d)",
    "a & b & c & d",
]


def ours(problem, bits=4, backend="fake_fez", **options):
    runs = (upea.Experiment(problem, bits=bits, backend=backend, seed=s, **options) for s in SEEDS)
    # Not the dry run's cost, which for a hopeless circuit is scaled up from a shorter one.
    return median(run._compiled.cost.two_qubit_gates for run in runs)


def compared(name, gates, circuit, factor=1):
    options = {"target": fake_device("fez").target, "optimization_level": 2}
    theirs = median(
        transpile(circuit, seed_transpiler=s, **options).count_ops()["cz"] for s in SEEDS
    )
    detail = f" ({gates:,} against {theirs:,})"
    return at_least(f"{name}: times fewer", theirs / gates, factor, "{:.1f}", detail)


def textbook(unitary, state, bits=4):
    return PhaseEstimation(bits, SamplerV2()).construct_circuit(unitary, state)


def hamiltonian_circuit(formula, bits):
    estimator, built = HamiltonianPhaseEstimation(bits, SamplerV2()), []
    estimator._phase_estimation.estimate_from_pe_circuit = built.append
    estimator.estimate(read_hamiltonian(H2, None), evolution=formula)
    return built[0]


def rows():
    for name, parts in (
        ("Phase gate", peer.phase_gate()),
        ("Two-layer unitary", peer.two_layers()),
    ):
        yield compared(name, ours(upea.PhaseProblem(*parts)), textbook(*parts))
    problem = EstimationProblem(peer.rotation(0.2), 0)
    circuit = AmplitudeEstimation(4, sampler=SamplerV2()).construct_circuit(problem)
    yield compared("One-qubit amplitude", ours(upea.AmplitudeProblem(problem)), circuit)
    yield at_most("The 4-variable count: gates", ours(upea.CountProblem(FORMULA)), 800)
    for formula in [FORMULA, *OTHER_FORMULAS]:
        name, circuit = f"`{formula}`".replace("|", r"\|"), textbook(*peer.grover(formula))
        yield compared(name, ours(upea.CountProblem(formula)), circuit, 5)
    for order, formula in ((1, LieTrotter()), (2, SuzukiTrotter(2))):
        circuit = hamiltonian_circuit(formula, 6)
        for taper in (False, True):
            gates = ours(upea.EnergyProblem(H2, "0011", order=order, steps=1, taper=taper), 6)
            yield compared(f"H2, 6 bits, order {order}{', tapered' * taper}", gates, circuit, 4)
    gates = ours(upea.PhaseProblem(*peer.phase_gate()), backend="fake_kingston", iterative=True)
    yield at_most("Phase gate, iterative, on FakeKingston: gates", gates, 8)

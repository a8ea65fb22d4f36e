"""Slow, plain references, and helpers that many tests share."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PhaseGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import binomtest, chi2

from upea.inference import circular_distance

ROOT = Path(__file__).parents[1]
CIRCUITS = ROOT / "circuits"
STORED = ROOT / "tests" / "stored"
FORMULA = "(a | b) & (~b | c) & (c ^ d)"
# A right answer lies within this many standard errors in all but 1 of 16,000 runs.
SIGMAS = 4


def long(*values):
    """Return a case for `parametrize` that only `python -m benchmarks long_tests` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def quick_and_long(**sizes):
    """Run a statistical test at a quick size, and among the benchmarks at its full size too."""
    ((name, (quick, full)),) = sizes.items()
    return pytest.mark.parametrize(name, [quick, long(full)])


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside this checkout")
    return path


def phase_gate(turns):
    return PhaseGate(2 * np.pi * turns)


def circuit_of(qubits, *steps, **keywords):
    circuit = QuantumCircuit(qubits, **keywords)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def random_pauli_sum(rng, qubits, terms):
    """Return up to that many distinct strings, none the identity, of sizes from 0.03 to 1."""
    numbers = rng.permutation(4**qubits - 1)[:terms] + 1
    labels = ["".join("IXYZ"[n >> 2 * q & 3] for q in range(qubits)) for n in numbers]
    sizes = rng.choice([-1, 1], len(labels)) * 10 ** rng.uniform(-1.5, 0, len(labels))
    return SparsePauliOp(labels, sizes)


def one_qubit_state(probability):
    return np.sqrt([1 - probability, probability])


def write(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Path(name)


def assert_near(estimate, truth, *, stderr_below=None):
    """The truth is within the error bar, and the bar is narrow enough for that to mean much."""
    error = estimate.value - truth
    if getattr(estimate, "kind", None) == "phase":
        error = circular_distance(error)
    limit = SIGMAS * estimate.stderr + getattr(estimate, "systematic_error", 0) + 1e-12
    assert abs(error) <= limit, estimate
    assert estimate.stderr < (stderr_below or 0.02 * max(1, abs(truth))), estimate
    assert estimate.interval[0] <= estimate.value <= estimate.interval[1]


def holds(estimate, truth):
    if estimate.kind == "phase":
        truth = estimate.value - circular_distance(estimate.value, truth)
    return estimate.interval[0] - 1e-12 <= truth <= estimate.interval[1] + 1e-12


def warns_of(estimate, warning):
    return warning.render(estimate.record) in estimate.warnings


def assert_covers(hits, rate):
    assert binomtest(int(np.sum(hits)), len(hits), rate, "less").pvalue > 1e-3, np.mean(hits)


def z_score(values, expected=0.0):
    return abs(np.mean(values) - expected) / (np.std(values, ddof=1) / np.sqrt(len(values)))


def fits(observed, expected):
    """Pearson's test, with the rare cells as one."""
    observed, expected = np.ravel(observed), np.ravel(expected)
    rare = expected < 5
    observed = np.append(observed[~rare], observed[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    statistic = np.sum((observed - expected) ** 2 / np.maximum(expected, 1))
    return chi2.sf(statistic, len(observed)) > 1e-4


def count_table(record):
    table = np.zeros((len(record.settings), 2**record.bits))
    np.add.at(table, (record.counts.setting, record.counts.outcome), record.counts.count)
    return table


def window_amplitudes(name, bits):
    size = 2**bits
    shapes = {
        "uniform": np.ones(size),
        "sine": np.sin(np.pi * np.arange(1, size + 1) / (size + 1)),
        "kaiser": np.kaiser(size, 6),
    }
    return shapes[name] / np.linalg.norm(shapes[name])


def density(errors, bits, window="uniform"):
    """|Σ a_j exp(2πijx)|², summed term by term."""
    terms = np.exp(2j * np.pi * np.multiply.outer(errors, np.arange(2**bits)))
    return np.abs(terms @ window_amplitudes(window, bits)) ** 2


def closed_form(plan, row, phases, weights=(1.0,)):
    """The outcome probabilities of one setting, for levels of the given phases and weights."""
    size, settings = 2**plan.protocol.bits, plan.settings
    total = (np.atleast_1d(phases) + settings.offset[row]) * (-1) ** settings.mirror[row]
    errors = np.arange(size) / size - total[:, None]
    return np.asarray(weights) @ density(errors, plan.protocol.bits, plan.protocol.window) / size


def expected_table(plan, phase):
    return np.array([shots * closed_form(plan, row, phase) for row, shots in enumerate(plan.shots)])


def exact_outcomes(circuit):
    """The exact distribution of a circuit's register, following every measurement's branches."""
    data = [item for item in circuit.data if item.name != "barrier"]
    while data[-1].name == "rz":  # a twirl may end with phases on qubits that are not read
        data.pop()
    body = len(data)
    while data[body - 1].name == "measure":
        body -= 1

    def index(bits):
        return [circuit.find_bit(bit).index for bit in bits]

    branches = [(Statevector.from_int(0, 2**circuit.num_qubits), 0)]
    for item in data[:body]:
        qubits, following = index(item.qubits), []
        for state, register in branches:
            if item.name in ("measure", "reset"):
                for value in (0, 1):
                    operator, written = np.zeros((2, 2)), register
                    operator[value if item.name == "measure" else 0, value] = 1
                    if item.name == "measure":
                        written |= value << index(item.clbits)[0]
                    part = state.evolve(operator, qubits)
                    if np.linalg.norm(part.data) > 1e-12:
                        following.append((part, written))
                continue
            if item.name != "if_else":
                state = state.evolve(item.operation, qubits)
            elif register >> index(item.operation.condition[:1])[0] & 1:
                for inner in item.operation.blocks[0].data:
                    state = state.evolve(inner.operation, qubits)
            following.append((state, register))
        branches = following
    totals = Counter()
    read, into = zip(*((index(x.qubits)[0], index(x.clbits)[0]) for x in data[body:]), strict=True)
    for state, register in branches:
        for outcome, chance in enumerate(state.probabilities(list(read))):
            totals[register | sum((outcome >> k & 1) << bit for k, bit in enumerate(into))] += (
                chance
            )
    return np.array([totals[outcome] for outcome in range(2**circuit.num_clbits)])

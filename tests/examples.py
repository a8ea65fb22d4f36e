"""The generated files in circuits/. `python -m tests.examples` writes them again."""

import itertools
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PhaseGate
from qiskit.quantum_info import SparsePauliOp
from scipy.special import hyp1f1

import upea
from benchmarks.lattices import along_x, heisenberg, one_flip, singlets
from benchmarks.molecules import ising
from upea.builders.export import to_qasm3

CIRCUITS = Path(__file__).parents[1] / "circuits"
BOHR_IN_ANGSTROM = 0.529177210903
# Hydrogen's 1s orbital in the STO-3G basis of Hehre, Stewart and Pople.
EXPONENTS = np.array([3.42525091, 0.62391373, 0.16885540])
CONTRACTION = np.array([0.15432897, 0.53532814, 0.44463454])


def hydrogen_integrals(distance):
    """Return H2's one- and two-electron integrals over its two molecular orbitals."""
    a, centre = np.tile(EXPONENTS, 2), np.repeat([0, distance], 3)
    p = a[:, None] + a
    reduced, gap = np.outer(a, a) / p, (centre[:, None] - centre) ** 2
    middle, overlap = ((a * centre)[:, None] + a * centre) / p, np.exp(-reduced * gap)

    def boys(x):
        return hyp1f1(0.5, 1.5, -x)

    metric = (np.pi / p) ** 1.5 * overlap
    core = reduced * (3 - 2 * reduced * gap) * metric
    core -= sum(2 * np.pi / p * overlap * boys(p * (middle - z) ** 2) for z in (0, distance))
    product, total = np.multiply.outer(p, p), np.add.outer(p, p)
    repulsion = 2 * np.pi**2.5 / (product * np.sqrt(total)) * np.multiply.outer(overlap, overlap)
    repulsion *= boys(product / total * np.subtract.outer(middle, middle) ** 2)
    # Symmetry alone fixes the orbitals: the sum and the difference of the atoms'.
    orbitals = np.kron([[1, 1], [1, -1]], CONTRACTION * EXPONENTS**0.75)
    orbitals /= np.sqrt(np.diag(orbitals @ metric @ orbitals.T))[:, None]
    return orbitals @ core @ orbitals.T, np.einsum("ia,jb,kc,ld,abcd", *[orbitals] * 4, repulsion)


def hydrogen(angstrom):
    """Return H2's Jordan-Wigner Hamiltonian. Qubit 2i + s is orbital i with spin s."""
    one, two = hydrogen_integrals(angstrom / BOHR_IN_ANGSTROM)
    lower = [
        SparsePauliOp([f"{pauli}{'Z' * q}".rjust(4, "I") for pauli in "XY"], [0.5, 0.5j])
        for q in range(4)
    ]
    terms = [SparsePauliOp("IIII", BOHR_IN_ANGSTROM / angstrom)]
    pairs = [(p, q) for p, q in itertools.product(range(4), repeat=2) if p % 2 == q % 2]
    for p, q in pairs:
        terms.append(lower[p].adjoint() @ lower[q] * one[p // 2, q // 2])
        for r, s in pairs:
            hop = lower[p].adjoint() @ lower[r].adjoint() @ lower[s] @ lower[q]
            terms.append(hop * (two[p // 2, q // 2, r // 2, s // 2] / 2))
    return SparsePauliOp.sum(terms).simplify(1e-10)


def hydrogen_fcidump(angstrom):
    one, two = hydrogen_integrals(angstrom / BOHR_IN_ANGSTROM)
    pairs = [(1, 1, 1, 1), (2, 2, 1, 1), (2, 1, 2, 1), (2, 2, 2, 2)]
    lines = [(two[tuple(np.subtract(each, 1))], *each) for each in pairs]
    lines += [
        (one[0, 0], 1, 1, 0, 0),
        (one[1, 1], 2, 2, 0, 0),
        (BOHR_IN_ANGSTROM / angstrom, 0, 0, 0, 0),
    ]
    header = " &FCI NORB=2,NELEC=2,MS2=0,\n  ORBSYM=1,5,\n  ISYM=1,\n &END\n"
    return header + "".join("{:14.10f} {:3d} {:3d} {:3d} {:3d}\n".format(*line) for line in lines)


def generated():
    """Return the text of each generated file."""
    gate = upea.PhaseProblem(PhaseGate(2 * np.pi * 0.3), "1")
    oracle = QuantumCircuit(2)
    oracle.cz(0, 1)
    plans = {
        "pea.qasm": ("Plain PEA of a phase of 0.3 turns", gate, {"method": "pea"}),
        "upea.qasm": ("UPEA of a phase of 0.3 turns", gate, {}),
        "counting.qasm": ("Counting the 1 marked state of 4", upea.CountProblem(oracle), {}),
    }
    inputs = "// For an offset θ, set offset_k to 2π·2^k·θ, and mirror to 0 or π.\n"
    files = {
        name: f"// {title}, with 3 bits.\n"
        + ("" if options else inputs)
        + to_qasm3(upea.Experiment(problem, bits=3, seed=0, **options).plan.circuit)
        for name, (title, problem, options) in plans.items()
    }
    terms = sorted(hydrogen(0.735).to_list(), key=lambda term: ("Z" not in term[0], term[0]))
    files["h2.txt"] = (
        "# H2 at 0.735 Å, STO-3G basis, Jordan-Wigner mapping, in hartree.\n"
        "# The Hartree-Fock state is 0011, and the ground energy -1.137306.\n"
    ) + "".join(f"{value.real:+.10f} {label}\n" for label, value in terms)
    files["h2.fcidump"] = hydrogen_fcidump(0.735)
    return files | lattices()


def lattices():
    """Return the three lattice models, and simple states that released programs may still read."""
    files = {}
    for name, title, operator in (
        ("heisenberg", "XX + YY + ZZ on neighbours", heisenberg(8)),
        ("ising", "-ZZ on neighbours, and -2X on each", ising(8)),
    ):
        terms = "".join(f"{value.real:+g} {label}\n" for label, value in operator.to_list())
        files[f"lattices/{name}.txt"] = f"# An open chain of 8 spins: {title}.\n{terms}"
    for name, title, state in (
        ("singlets", "Singlets on neighbouring pairs", singlets(8)),
        ("triplet", "The singlets, with one triplet spread over them", singlets(8, triplet=True)),
        ("aligned", "Every spin along X", along_x(QuantumCircuit(8))),
        ("one_flip", "The same, with one flip spread over them", along_x(one_flip(8, range(8)))),
    ):
        files[f"lattices/{name}.qasm"] = f"// {title}.\n{to_qasm3(state)}"
    lines = [(2.0, n, n, n, n) for n in range(1, 5)] + [(-1.0, n + 1, n, 0, 0) for n in range(1, 4)]
    files["lattices/hubbard.fcidump"] = " &FCI NORB=4,NELEC=4,MS2=0,\n &END\n" + "".join(
        "{:5.1f} {} {} {} {}\n".format(*line) for line in [*lines, (0, 0, 0, 0, 0)]
    )
    return files


if __name__ == "__main__":
    for name, text in generated().items():
        (CIRCUITS / name).write_text(text, encoding="utf-8")

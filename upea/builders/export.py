"""Write circuits to files that keep their global phase."""

import contextlib
import io
from pathlib import Path

from qiskit import QuantumCircuit, qasm3, qpy, transpile

from upea.errors import InputError
from upea.files import PathLike, write_atomically
from upea.synthesis.flatten import flatten

# Gates of stdgates.inc whose phase is the same in Qiskit and in every version of OpenQASM 3.
_STANDARD_GATES = "h x y z s sdg t tdg sx rx ry rz p cx cy cz ch cp ccx swap cswap if_else"


def export(circuit: QuantumCircuit, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a circuit as QPY (.qpy) or OpenQASM 3 (.qasm), with its global phase.

    Qiskit's own OpenQASM exporters drop that phase, which shifts every eigenphase of a unitary.

    Args:
        circuit: Any circuit.
        path: The file, whose name gives the format.
        overwrite: Whether to replace an existing file.

    Returns:
        Nothing.

    Example:
        >>> plan = upea.Experiment(upea.CountProblem("a | b")).plan
        >>> upea.export(plan.bound(0), "first_row.qasm")
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".qpy", ".qasm", ".qasm3"):
        raise InputError(f"cannot tell the format of {path}: end its name with .qpy or .qasm")
    content = _readable_qpy(circuit) if suffix == ".qpy" else to_qasm3(circuit)
    write_atomically(path, content, overwrite=overwrite)


def to_qpy(circuit: QuantumCircuit | list[QuantumCircuit]) -> bytes:
    """Return a circuit as QPY."""
    buffer = io.BytesIO()
    qpy.dump(circuit, buffer)
    return buffer.getvalue()


def _readable_qpy(circuit: QuantumCircuit) -> bytes:
    """Return a circuit as QPY, flattened to plain gates if Qiskit could not read it back as it is.

    Qiskit writes some nested controlled gates that it cannot load again.
    """
    with contextlib.suppress(Exception):
        content = to_qpy(circuit)
        is_plain = not circuit.num_clbits and not circuit.num_parameters
        if not is_plain or qpy.load(io.BytesIO(content)) == [circuit]:
            return content
    return to_qpy(flatten(circuit, "the circuit", [], from_zeros=True))


def to_qasm3(circuit: QuantumCircuit) -> str:
    """Return a circuit as OpenQASM 3 of standard gates."""
    if not circuit.num_clbits and not circuit.num_parameters:
        circuit = flatten(circuit, "the circuit", [], from_zeros=True)
    basis = _STANDARD_GATES.split()
    plain = transpile(circuit, basis_gates=basis, optimization_level=0, qubits_initially_zero=False)
    phase = f"gphase({plain.global_phase});\n" if plain.global_phase or not plain.num_clbits else ""
    # With its constants on, the exporter rounds angles to nearby fractions of π.
    return str(qasm3.dumps(plain, disable_constants=True)) + phase

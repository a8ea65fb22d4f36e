"""An oracle from a formula, a file, a circuit, a marked set or a predicate."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit, Operation

from upea.classical.simulation import count_marked, marked_by, vector_of
from upea.errors import InputError, excerpt
from upea.files import PathLike, decode, read_bytes
from upea.inputs.dimacs import DIMACS_HEADER, parse_dimacs
from upea.inputs.operands import read_operand
from upea.inputs.qasm import is_qasm
from upea.inputs.qasm.conventions import without_phase_doubts
from upea.synthesis.flatten import flatten
from upea.synthesis.oracles import Formula

Oracle: TypeAlias = (
    PathLike | QuantumCircuit | Operation | Iterable[int | str] | Callable[[int], object]
)

MAX_VARIABLES = 512

MAX_PREDICATE_VARIABLES = 22

MAX_CHECKED_QUBITS = 18
SIGN_IN_DOUBT = (
    "The oracle's file may have lost a global phase, which swaps marked and unmarked: the count "
    "may be N - M in place of M. Write it with upea.export or as QPY, or use a flag_qubit."
)


class Marks(NamedTuple):
    """What marks the inputs, their number of bits, and how many each marked one counts for."""

    marks: Formula | QuantumCircuit | list[int]
    variables: int
    multiplier: int = 1


def read_oracle(
    oracle: Oracle, variables: int | Sequence[str] | None, flag_qubit: int | None, notes: list[str]
) -> Marks:
    """Return what marks the inputs."""
    names = None
    if isinstance(variables, str):
        variables = re.findall(r"[^\s,]+", variables)
    if isinstance(variables, Sequence):
        names, variables = [str(name) for name in variables], len(variables)
    if variables is not None:
        if not isinstance(variables, Integral) or not 1 <= variables <= MAX_VARIABLES:
            raise InputError(f"variables must be names, or a number from 1 to {MAX_VARIABLES}")
        variables = int(variables)

    source: PathLike = "the text"
    found: list[str] = []
    if isinstance(oracle, os.PathLike) or (isinstance(oracle, str) and _is_path(oracle)):
        source, content = oracle, read_bytes(oracle)
        oracle = "" if content.startswith(b"QISKIT") else decode(content, source)
        if not DIMACS_HEADER.search(oracle) and (not oracle or is_qasm(oracle)):
            oracle = read_operand(source, found)
    if isinstance(oracle, QuantumCircuit | Operation):
        doubtful = without_phase_doubts(found, notes)
        return Marks(*_from_circuit(oracle, variables, flag_qubit, notes, doubtful=doubtful))
    if flag_qubit is not None:
        raise InputError("flag_qubit applies only to an oracle that is a circuit")
    if isinstance(oracle, str):
        if DIMACS_HEADER.search(oracle) or str(source).lower().endswith((".cnf", ".dimacs")):
            formula, used, multiplier = parse_dimacs(oracle, source, notes)
        else:
            from upea.inputs.expressions import parse_expression

            formula, names = parse_expression(re.sub(r"#.*", "", oracle), names)
            used, multiplier = len(names), 1
        if variables is not None and variables < used:
            raise InputError(f"the formula has {used} variables, more than the {variables} given")
        return Marks(formula, variables or used, multiplier)
    if callable(oracle):
        if variables is None or variables > MAX_PREDICATE_VARIABLES:
            raise InputError(f"a predicate needs variables=n, up to {MAX_PREDICATE_VARIABLES}")
        return Marks([index for index in range(2**variables) if verdict(oracle(index))], variables)
    if isinstance(oracle, Iterable):
        return Marks(*_from_marked(list(oracle), variables))
    raise InputError(
        f"cannot count with this {type(oracle).__name__}: give an expression, a path, a circuit, "
        "a marked set or a predicate"
    )


def verdict(answer: object) -> bool:
    """Return a predicate's answer. A fraction is a weight, which would silently count as true."""
    if isinstance(answer, Real) and float(answer) % 1:
        raise InputError(
            f"the test returned {float(answer):.3g}, and must return true or false. For a "
            "function's mean, use estimate_expectation"
        )
    return bool(answer)


def _is_path(text: str) -> bool:
    return "\n" not in text and bool(re.search(r"[./\\]", text))


def _from_marked(items: list[object], variables: int | None) -> tuple[list[int], int]:
    marked = set()
    for item in items:
        if isinstance(item, str) and re.fullmatch("[01]+", item):
            if len(item) != (variables := variables or len(item)):
                raise InputError(f"the marked state {excerpt(item)} does not have {variables} bits")
            marked.add(int(item, 2))
        elif isinstance(item, Integral) and not isinstance(item, bool) and int(item) >= 0:
            marked.add(int(item))
        else:
            raise InputError(f"a marked state is an index or a bit string, not {excerpt(item)}")
    if variables is None:
        raise InputError("a marked set of indices needs variables=n, the number of bits")
    if max(marked, default=0) >= 2**variables:
        raise InputError(f"the marked state {max(marked)} does not fit in {variables} bits")
    return sorted(marked), variables


def _from_circuit(
    oracle: QuantumCircuit | Operation,
    variables: int | None,
    flag: int | None,
    notes: list[str],
    *,
    doubtful: bool,
) -> tuple[QuantumCircuit, int]:
    flat = flatten(oracle, "the oracle", notes)
    width = flat.num_qubits
    if flag is not None:
        if not isinstance(flag, Integral) or not -width <= flag < width:
            raise InputError(f"flag_qubit must be one of the oracle's {width} qubits, not {flag!r}")
        flag %= width
    work = {i for i, q in enumerate(getattr(oracle, "qubits", [])) if isinstance(q, AncillaQubit)}
    inputs = [qubit for qubit in range(width) if qubit != flag and qubit not in work]
    if variables is None and (suspects := _written_first(flat) & set(inputs)):
        notes.append(
            f"Qubit {min(suspects)} of the oracle looks like a work qubit, but was counted as a "
            "variable. Give the number of variables to settle it."
        )
    if variables is not None and variables > len(inputs):
        raise InputError(f"the oracle has {len(inputs)} input qubits, fewer than {variables}")
    inputs = inputs[:variables]
    order = inputs + [qubit for qubit in range(width) if qubit not in inputs]

    kickback = QuantumCircuit(width)
    if flag is not None:
        kickback.x(order.index(flag))
        kickback.h(order.index(flag))
    circuit = kickback.compose(flat, np.argsort(order).tolist()).compose(kickback.inverse())
    if doubtful and (flag is None or width > MAX_CHECKED_QUBITS):
        notes.append(SIGN_IN_DOUBT)
    if width <= MAX_CHECKED_QUBITS:
        if flag is not None or doubtful:
            circuit.global_phase -= _stray_phase(flat, flag)
        marked_by(circuit, len(inputs))
    elif len(inputs) > MAX_PREDICATE_VARIABLES or count_marked(circuit, len(inputs)) is None:
        notes.append(
            f"The oracle has over {MAX_CHECKED_QUBITS} qubits, too many to check that it only "
            "flips signs and restores its work qubits. The count is wrong if it does not."
        )
    return circuit, len(inputs)


def _stray_phase(oracle: QuantumCircuit, flag: int | None) -> float:
    """Return an oracle's global phase: all of it with a flag, and up to a sign without.

    Flipping a flag in |+⟩ changes nothing, whatever is marked.
    """
    start = QuantumCircuit(oracle.num_qubits)
    if flag is not None:
        start.h(flag)
    overlap = np.vdot(vector_of(start), vector_of(start.compose(oracle)))
    if abs(overlap) < 1 - 1e-6:
        return 0.0
    angle = float(np.angle(overlap))
    return angle if flag is not None else math.remainder(angle, math.pi)


def _written_first(circuit: QuantumCircuit) -> set[int]:
    """Return the qubits whose first use, X gates aside, is as the target of a controlled X."""
    seen: set[int] = set()
    written = set()
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name in ("cx", "ccx", "mcx", "rccx") and qubits[-1] not in seen:
            written.add(qubits[-1])
        if item.name != "x":
            seen.update(qubits)
    return written

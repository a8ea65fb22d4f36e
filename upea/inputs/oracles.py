"""The oracle of a counting problem, from a formula, a file, a circuit, a set or a predicate.

An oracle *marks* some of the 2^n values of n Boolean *variables*. As a circuit, it either flips
the sign of each marked input (a phase oracle), or flips a *flag qubit* for each. It may have *work
qubits*, which start and end in |0⟩.

Functions that take `notes` append their warnings for the user to that list.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit, Operation

from upea.classical.simulation import count_marked, marked_by, state_vector_of
from upea.errors import InputError, excerpt
from upea.files import PathLike, decode, read_bytes
from upea.inputs.dimacs import DIMACS_HEADER, parse_dimacs
from upea.inputs.labelled import selected_by
from upea.inputs.operands import read_operand
from upea.inputs.qasm import is_qasm
from upea.inputs.qasm.conventions import forward_notes_except_on_phase
from upea.synthesis.flatten import flatten
from upea.synthesis.oracles import Formula

Oracle: TypeAlias = (
    PathLike | QuantumCircuit | Operation | Iterable[int | str] | Callable[[int], object]
)

# A practical limit on the size of a problem.
MAX_VARIABLES = 512
# A predicate is called once for each of the 2^n inputs, which is about 4 million times here.
MAX_PREDICATE_VARIABLES = 22
# An oracle circuit up to this size is checked by simulating its state vector, which is quick.
MAX_CHECKED_QUBITS = 18
# An overlap whose magnitude is this close to 1 shows the same state, up to rounding and a phase.
_OVERLAP_TOLERANCE = 1e-6

UNCERTAIN_SIGN = (
    "The oracle's file may have lost a global phase, which swaps marked and unmarked inputs: with "
    "M of N inputs marked, the count may be N - M. Write the file with upea.export or as QPY, or "
    "use a flag_qubit."
)


class Marks(NamedTuple):
    """An oracle in one of three standard forms.

    `marks` is a formula, a phase oracle whose first qubits are the variables, or the sorted list
    of marked inputs. `variables` is the number of input bits. The count is to be multiplied by
    `multiplier`, which a DIMACS file may set.
    """

    marks: Formula | QuantumCircuit | list[int]
    variables: int
    multiplier: int = 1


def read_oracle(
    oracle: Oracle, variables: int | Sequence[str] | None, flag_qubit: int | None, notes: list[str]
) -> Marks:
    """Return any kind of oracle that a user may give, in a standard form.

    `variables` is the number of variables, or their names, or None to take it from the oracle.
    """
    count, names = _count_and_names(variables)
    source: PathLike = "the text"
    file_notes: list[str] = []
    if isinstance(oracle, os.PathLike) or (isinstance(oracle, str) and _is_path(oracle)):
        source = oracle
        oracle = _read_file(source, file_notes)
    if isinstance(oracle, QuantumCircuit | Operation):
        phase_is_uncertain = forward_notes_except_on_phase(file_notes, notes)
        return _from_circuit(
            oracle, count, flag_qubit, notes, phase_is_uncertain=phase_is_uncertain
        )
    if flag_qubit is not None:
        raise InputError("flag_qubit applies only to an oracle that is a circuit. Leave it out")
    if isinstance(oracle, str):
        return _from_formula(oracle, source, count, names, notes)
    if callable(oracle):
        if count is None or count > MAX_PREDICATE_VARIABLES:
            raise InputError(
                f"a predicate needs variables=n, its number of input bits, up to "
                f"{MAX_PREDICATE_VARIABLES}. For more bits, give a formula or a circuit"
            )
        return Marks([index for index in range(2**count) if verdict(oracle(index))], count)
    if isinstance(oracle, Iterable):
        return _from_marked(selected_by(oracle), count)
    raise InputError(
        f"cannot count with this {type(oracle).__name__}: give an expression, a path, a circuit, "
        "a marked set or a predicate"
    )


def verdict(answer: object) -> bool:
    """Return what a user's predicate returned, as a bool.

    A fraction is refused: it was probably meant as a weight, but would count as true.
    """
    if isinstance(answer, Real) and float(answer) % 1:
        raise InputError(
            f"the predicate returned {float(answer):.3g}, but must return true or false. For a "
            "function's mean, use estimate_expectation"
        )
    return bool(answer)


def _count_and_names(variables: int | Sequence[str] | None) -> tuple[int | None, list[str] | None]:
    """Return the number and the names that the option `variables` gives, or None for either."""
    if variables is None:
        return None, None
    names = None
    if isinstance(variables, str):
        variables = re.findall(r"[^\s,]+", variables)
    if isinstance(variables, Sequence):
        names = [str(name) for name in variables]
        variables = len(names)
    if not isinstance(variables, Integral) or not 1 <= variables <= MAX_VARIABLES:
        raise InputError(f"variables must be names, or a number from 1 to {MAX_VARIABLES}")
    return int(variables), names


def _is_path(text: str) -> bool:
    """Return whether a string is a path: one line with a dot or slash, which no expression has."""
    return "\n" not in text and bool(re.search(r"[./\\]", text))


def _read_file(path: PathLike, notes: list[str]) -> QuantumCircuit | str:
    """Return the circuit in a QPY or OpenQASM file, or else the file's text."""
    content = read_bytes(path)
    if not content.startswith(b"QISKIT"):
        text = decode(content, path)
        if DIMACS_HEADER.search(text) or not is_qasm(text):
            return text
    return read_operand(path, notes)


def _from_formula(
    text: str, source: PathLike, variables: int | None, names: list[str] | None, notes: list[str]
) -> Marks:
    """Read DIMACS CNF or a Boolean expression. `variables` may exceed the number that it uses."""
    if DIMACS_HEADER.search(text) or str(source).lower().endswith((".cnf", ".dimacs")):
        formula, used, multiplier = parse_dimacs(text, source, notes)
    else:
        from upea.inputs.expressions import parse_expression  # imported late: it loads lark

        formula, names = parse_expression(re.sub(r"#.*", "", text), names)
        used, multiplier = len(names), 1
    if variables is not None and variables < used:
        raise InputError(
            f"the formula has {used} variables, more than the {variables} given. Raise the option "
            "variables, or leave it out"
        )
    return Marks(formula, variables or used, multiplier)


def _from_marked(items: list[object], variables: int | None) -> Marks:
    """Read marked inputs given as indices or as bit strings, whose length can set `variables`."""
    marked = set()
    for item in items:
        if isinstance(item, str) and re.fullmatch("[01]+", item):
            variables = variables or len(item)
            if len(item) != variables:
                raise InputError(
                    f"the marked state {excerpt(item)} does not have {variables} bits. Write each "
                    "with one bit for every variable"
                )
            marked.add(int(item, 2))
        elif isinstance(item, Integral) and not isinstance(item, bool) and int(item) >= 0:
            marked.add(int(item))
        else:
            raise InputError(
                f"a marked state must be an index or a bit string, not {excerpt(item)}"
            )
    if variables is None:
        raise InputError("a marked set of indices needs variables=n, the number of bits")
    if max(marked, default=0) >= 2**variables:
        raise InputError(
            f"the marked state {max(marked)} does not fit in {variables} bits. Correct it, or "
            "raise the option variables"
        )
    return Marks(sorted(marked), variables)


def _from_circuit(
    oracle: QuantumCircuit | Operation,
    variables: int | None,
    flag: int | None,
    notes: list[str],
    *,
    phase_is_uncertain: bool,
) -> Marks:
    """Turn a user's circuit into a phase oracle with its variables first, and check it.

    `flag` is the index of the flag qubit, if there is one. `phase_is_uncertain` says that the
    circuit comes from a file that may have lost its global phase.
    """
    flat = flatten(oracle, "the oracle", notes)
    width = flat.num_qubits
    if flag is not None:
        if not isinstance(flag, Integral) or not -width <= flag < width:
            raise InputError(f"flag_qubit must be one of the oracle's {width} qubits, not {flag!r}")
        flag %= width
    inputs = _input_qubits(oracle, flat, variables, flag, notes)
    order = inputs + [qubit for qubit in range(width) if qubit not in inputs]

    # With the flag in |-⟩, flipping it multiplies the state by -1 (phase kickback).
    kickback = QuantumCircuit(width)
    if flag is not None:
        kickback.x(order.index(flag))
        kickback.h(order.index(flag))
    circuit = kickback.compose(flat, np.argsort(order).tolist()).compose(kickback.inverse())

    # A lost global phase can be recovered in full only by simulating an oracle that has a flag.
    if phase_is_uncertain and (flag is None or width > MAX_CHECKED_QUBITS):
        notes.append(UNCERTAIN_SIGN)
    if width <= MAX_CHECKED_QUBITS:
        if flag is not None or phase_is_uncertain:
            circuit.global_phase -= _unwanted_global_phase(flat, flag)
        marked_by(circuit, len(inputs))  # raises unless the circuit is a valid phase oracle
    elif len(inputs) > MAX_PREDICATE_VARIABLES or count_marked(circuit, len(inputs)) is None:
        notes.append(
            f"The oracle has over {MAX_CHECKED_QUBITS} qubits, too many to check that it only "
            "flips signs and restores its work qubits. The count is wrong if the oracle does "
            "anything else, so test a smaller version of the oracle."
        )
    return Marks(circuit, len(inputs))


def _input_qubits(
    oracle: QuantumCircuit | Operation,
    flat: QuantumCircuit,
    variables: int | None,
    flag: int | None,
    notes: list[str],
) -> list[int]:
    """Return the indices of the qubits that hold the variables. `flat` is the flattened oracle.

    They are the qubits that are neither the flag nor declared as ancillas, or the first
    `variables` of those.
    """
    declared = getattr(oracle, "qubits", [])
    ancillas = {index for index, qubit in enumerate(declared) if isinstance(qubit, AncillaQubit)}
    inputs = [qubit for qubit in range(flat.num_qubits) if qubit != flag and qubit not in ancillas]
    if variables is None:
        if suspects := _likely_work_qubits(flat) & set(inputs):
            notes.append(
                f"Qubit {min(suspects)} of the oracle looks like a work qubit, but was counted as "
                "an input, so the count may be wrong. Give variables=n, and only the first n "
                "qubits are taken as inputs."
            )
    elif variables > len(inputs):
        raise InputError(
            f"the oracle has {len(inputs)} input qubits, fewer than {variables}. Lower the option "
            "variables, or leave it out"
        )
    return inputs[:variables]


def _unwanted_global_phase(oracle: QuantumCircuit, flag: int | None) -> float:
    """Return an oracle's global phase in radians, found by applying it to the all-zero input.

    With a flag in |+⟩, a correct oracle changes nothing whatever is marked, so any phase is global.
    Without a flag, a phase of π may be a mark, so the result is reduced to [-π/2, π/2]. It is 0
    if the oracle changes the state by more than a phase.
    """
    start = QuantumCircuit(oracle.num_qubits)
    if flag is not None:
        start.h(flag)
    overlap = np.vdot(state_vector_of(start), state_vector_of(start.compose(oracle)))
    if abs(overlap) < 1 - _OVERLAP_TOLERANCE:
        return 0.0
    angle = float(np.angle(overlap))
    return angle if flag is not None else math.remainder(angle, math.pi)


def _likely_work_qubits(circuit: QuantumCircuit) -> set[int]:
    """Return the qubits whose first use, X gates aside, is as the target of a controlled X.

    A variable is normally read before it is written, so these are probably work qubits.
    """
    used: set[int] = set()
    written_first = set()
    for instruction in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name in ("cx", "ccx", "mcx", "rccx") and qubits[-1] not in used:
            written_first.add(qubits[-1])
        if instruction.name != "x":
            used.update(qubits)
    return written_first

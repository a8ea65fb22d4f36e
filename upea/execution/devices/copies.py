"""Run several copies of a compiled circuit side by side on one chip, so that a shot yields more.

All copies share one set of parameter values. A *placement* lists the physical qubits on which one
copy could run. Its *loss* is −ln P(no error) by the device's stated error rates, and has one part
for the readout and one for the gates and idle time before it. A *program* is a circuit with the
parameter values that it is run with.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from upea.builders.plan import Program
from upea.errors import InputError
from upea.execution.base import Compiled
from upea.execution.devices.fidelity import Couplings, coupled_pairs
from upea.execution.devices.placement import Placements, scored_placements
from upea.options import Copies
from upea.records.schema import Place
from upea.synthesis.controls import instructions

# With copies="auto", a copy needs this fraction of the best copy's information. The value is an
# empirical choice: a poorer copy adds more to the fit's work than to its precision.
_MIN_INFORMATION_SHARE = 0.08
# A copy's Fisher information goes as the square of its signal. The signal is modelled as
# exp(−readout loss − 0.7·gate loss), where 0.7 is an empirical figure for the share of gate faults
# that destroy the signal. Squaring it gives these two weights.
_READOUT_WEIGHT = 2.0
_GATE_WEIGHT = 1.4
# A gate whose stated error is 1 is scored with a loss of −ln(1e-9) = 20.7 at each use. So a
# placement whose gate loss exceeds the best by this much is taken to hold a dead gate.
_DEAD_GATE_LOSS = 20.0
# Added to both sides of a ratio of losses, so that it is 1 where both are 0.
_TINY_LOSS = 1e-12


def with_copies(
    compiled: Compiled,
    target: Target,
    couplings: Couplings,
    allowed: Sequence[int] | None,
    noise_scale: float,
) -> Compiled:
    """Return the compiled plan with its copies placed, best first, with idle qubits between them.

    The copies use only the `allowed` qubits, if those are given. The predicted fidelities become
    the means over the copies. `noise_scale` multiplies the stated error rates.
    """
    plan, outlook = compiled.plan, compiled.outlook
    candidates = scored_placements(_with_all_pairs(compiled), target, couplings, allowed)
    chosen = _choose_placements(candidates, target, allowed, plan.copies)
    if not chosen or plan.copies not in ("auto", len(chosen)):
        raise InputError(
            f"only {len(chosen)} copies fit on the {'layout' if allowed else 'chip'}, with an idle "
            'qubit between any two. Ask for fewer copies or for copies="auto", or use more qubits.'
        )
    gate_loss = None if outlook.losses is None else outlook.losses[1]
    copies = [_copy_at(candidates, index, gate_loss, noise_scale) for index in chosen]
    if gate_loss is not None:
        fidelities = np.array([(copy.fidelity, copy.gate_fidelity) for copy in copies])
        fidelity, gate_fidelity = fidelities.mean(axis=0).tolist()
        outlook = replace(outlook, fidelity=fidelity, gate_fidelity=gate_fidelity)
    programs = compiled.programs
    # A trial plan serves only to predict an error and never runs, so it needs no wide circuits.
    if not plan.is_trial:
        original_qubits = candidates.qubits[0].tolist()
        programs = tuple(_side_by_side(program, original_qubits, copies) for program in programs)
    return replace(
        compiled, programs=programs, outlook=outlook, alone=compiled.programs, copies=tuple(copies)
    )


def _choose_placements(
    candidates: Placements, target: Target, allowed: Sequence[int] | None, wanted: Copies
) -> list[int]:
    """Return the indices of up to `wanted` placements, of which no two overlap or are adjacent.

    The choice is greedy: each is the most informative of the placements that are still free.
    """
    qubits, gate_loss = candidates.qubits, candidates.gate_loss
    information_loss = _READOUT_WEIGHT * candidates.readout_loss + _GATE_WEIGHT * gate_loss
    information = np.exp(information_loss.min() - information_loss)
    is_free = gate_loss < gate_loss.min() + _DEAD_GATE_LOSS
    if allowed:
        is_free &= np.isin(qubits, allowed).all(axis=1)
    couplers = coupled_pairs(target)
    chosen: list[int] = []
    while is_free.any() and len(chosen) != wanted:
        best = int(np.flatnonzero(is_free)[information_loss[is_free].argmin()])
        may_stop = wanted == "auto" and bool(chosen)
        if may_stop and information[best] < _MIN_INFORMATION_SHARE * information[chosen[0]]:
            break
        chosen.append(best)
        taken = set(qubits[best].tolist())
        taken_or_adjacent = taken.union(*(pair for pair in couplers if taken & set(pair)))
        is_free &= ~np.isin(qubits, list(taken_or_adjacent)).any(axis=1)
    return chosen


def _copy_at(
    candidates: Placements, index: int, original_gate_loss: float | None, noise_scale: float
) -> Place:
    """Return the qubits of one placement, with its predicted fidelities if errors are stated.

    `original_gate_loss` is the full prediction for the circuit where it was compiled, which is
    placement 0. It is scaled by the ratio of the two placements' scores.
    """
    qubits = tuple(candidates.qubits[index].tolist())
    if original_gate_loss is None:
        return Place(qubits=qubits)
    scores = candidates.gate_loss
    gate_loss = original_gate_loss * (scores[index] + _TINY_LOSS) / (scores[0] + _TINY_LOSS)
    total_loss = gate_loss + noise_scale * candidates.readout_loss[index]
    return Place(qubits=qubits, gate_fidelity=math.exp(-gate_loss), fidelity=math.exp(-total_loss))


def _with_all_pairs(compiled: Compiled) -> QuantumCircuit:
    """Return the longest circuit, preceded by the two-qubit gates that only other circuits have.

    A placement that fits the result has every coupler that any of the plan's circuits needs.
    """
    longest = compiled.circuit
    assert longest is not None
    circuit = longest.copy_empty_like()
    in_longest = set(instructions(longest))
    for program in compiled.programs:
        for name, qubits in sorted(set(instructions(program.circuit)) - in_longest):
            if len(qubits) == 2:
                circuit.append(get_standard_gate_name_mapping()[name], qubits)
    return circuit.compose(longest)


def _side_by_side(program: Program, original_qubits: list[int], copies: list[Place]) -> Program:
    """Return one wide program that holds the circuit once for each copy.

    Each copy moves the gates from `original_qubits` to its own qubits. The copies' classical bits
    are interleaved: bit n belongs to copy n % len(copies).
    """
    single, count = program.circuit.copy(), len(copies)
    registers = [ClassicalRegister(len(each) * count, each.name) for each in single.cregs]
    wide = QuantumCircuit(*single.qregs, *registers, name=single.name)
    # Each barrier is narrowed to one copy, since a barrier on all qubits would make every copy
    # wait for the one before it.
    barrier_qubits = [single.qubits[qubit] for qubit in original_qubits]
    barrier = CircuitInstruction(Barrier(len(barrier_qubits)), barrier_qubits)
    for index in [n for n, item in enumerate(single.data) if item.name == "barrier"]:
        single.data[index] = barrier
    for number, copy in enumerate(copies):
        moves = dict(zip(original_qubits, copy.qubits, strict=True))
        # `compose` needs a destination for every qubit, the idle ones too.
        spare = (qubit for qubit in range(single.num_qubits) if qubit not in copy.qubits)
        qubits = [moves[q] if q in moves else next(spare) for q in range(single.num_qubits)]
        wide.compose(single, qubits, wide.clbits[number::count], inplace=True, copy=False)
    return Program(wide, program.rows, program.values, tuple(copy.qubits for copy in copies))

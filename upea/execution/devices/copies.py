"""Copies of a compiled circuit, side by side across a chip. They share their parameters."""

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
from upea.execution.devices.placement import placements
from upea.records.schema import Place
from upea.synthesis.controls import instructions

# A copy with less than this share of the best one's information only adds to the work.
_WORTH_ADDING = 0.08
# Information falls as the square of the signal, which these shares of the losses take.
_BY_READOUT, _BY_GATES = 2.0, 1.4
# A dead gate costs more than this, at each use.
_DEAD = 20.0


def with_copies(
    compiled: Compiled,
    target: Target,
    couplings: Couplings,
    allowed: Sequence[int] | None,
    noise_scale: float,
) -> Compiled:
    """Place the plan's copies, best first, with an idle qubit between any two."""
    plan, outlook, programs = compiled.plan, compiled.outlook, compiled.programs
    places, readout, gates = placements(_with_all_pairs(compiled), target, couplings, allowed)
    losses, pairs = _BY_READOUT * readout + _BY_GATES * gates, coupled_pairs(target)
    fits = np.isin(places, allowed or places).all(axis=1) & (gates < gates.min() + _DEAD)
    shares, chosen = np.exp(losses.min() - losses), list[int]()
    while fits.any() and len(chosen) != plan.copies:
        best = int(np.flatnonzero(fits)[losses[fits].argmin()])
        if plan.copies == "auto" and chosen and shares[best] < _WORTH_ADDING * shares[chosen[0]]:
            break
        chosen.append(best)
        own = set(places[best].tolist())
        fits &= ~np.isin(places, [*own.union(*(x for x in pairs if own & set(x)))]).any(axis=1)
    if not chosen or plan.copies not in ("auto", len(chosen)):
        raise InputError(
            f"only {len(chosen)} copies fit on the {'layout' if allowed else 'chip'}, "
            'with an idle qubit between them: ask for fewer, or for copies="auto"'
        )
    copies = []
    for each in chosen:
        qubits, stated = tuple(places[each].tolist()), {}
        if outlook.losses is not None:
            before = outlook.losses[1] * (gates[each] + 1e-12) / (gates[0] + 1e-12)
            whole = before + noise_scale * readout[each]
            stated = {"gate_fidelity": math.exp(-before), "fidelity": math.exp(-whole)}
        copies.append(Place(qubits=qubits, **stated))
    if outlook.losses is not None:
        means = np.array([(x.fidelity, x.gate_fidelity) for x in copies]).mean(axis=0).tolist()
        outlook = replace(outlook, fidelity=means[0], gate_fidelity=means[1])
    if not plan.is_trial:
        programs = tuple(_side_by_side(each, places[0].tolist(), copies) for each in programs)
    compiled = replace(compiled, alone=compiled.programs, copies=tuple(copies))
    return replace(compiled, programs=programs, outlook=outlook)


def _with_all_pairs(compiled: Compiled) -> QuantumCircuit:
    """Return the deepest circuit, after any two-qubit gate that only another one has."""
    deepest = compiled.circuit
    assert deepest is not None
    circuit, seen = deepest.copy_empty_like(), set(instructions(deepest))
    for program in compiled.programs:
        for name, qubits in sorted(set(instructions(program.circuit)) - seen):
            if len(qubits) == 2:
                circuit.append(get_standard_gate_name_mapping()[name], qubits)
    return circuit.compose(deepest)


def _side_by_side(program: Program, home: list[int], copies: list[Place]) -> Program:
    source, count = program.circuit, len(copies)
    registers = [ClassicalRegister(len(each) * count, each.name) for each in source.cregs]
    circuit = QuantumCircuit(*source.qregs, *registers, name=source.name)
    # A barrier on all qubits would tie each copy to the next.
    source = source.copy()
    barrier = CircuitInstruction(Barrier(len(home)), [source.qubits[q] for q in home])
    for place in [n for n, item in enumerate(source.data) if item.name == "barrier"]:
        source.data[place] = barrier
    for number, copy in enumerate(copies):
        moves = dict(zip(home, copy.qubits, strict=True))
        spare = (qubit for qubit in range(source.num_qubits) if qubit not in copy.qubits)
        qubits = [moves[q] if q in moves else next(spare) for q in range(source.num_qubits)]
        circuit.compose(source, qubits, circuit.clbits[number::count], inplace=True, copy=False)
    return Program(circuit, program.rows, program.values, tuple(each.qubits for each in copies))

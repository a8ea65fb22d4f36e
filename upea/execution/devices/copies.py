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
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from upea.errors import InputError
from upea.execution.base import Compiled, Placer
from upea.execution.devices.fidelity import Couplings, coupled_pairs
from upea.execution.devices.placement import Placements, scored_placements
from upea.execution.devices.side_by_side import Part, movable, side_by_side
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
    gate_loss = None if outlook.losses is None else outlook.losses[1]
    placer = _ScoredPlacer(candidates, allowed, gate_loss, noise_scale)
    copies = placer.separate_places(target, plan.copies, fills_chip=plan.shares_chip)
    if len(copies) < (1 if plan.copies == "auto" else plan.copies):
        raise InputError(
            f"only {len(copies)} copies fit on the {'layout' if allowed else 'chip'}, with an idle "
            'qubit between any two. Ask for fewer copies or for copies="auto", or use more qubits.'
        )
    if gate_loss is not None:
        mean = Place.mean(copies)
        outlook = replace(outlook, fidelity=mean.fidelity, gate_fidelity=mean.gate_fidelity)
    compiled = replace(compiled, outlook=outlook, copies=copies)
    if plan.shares_chip:
        return replace(compiled, placer=placer)
    if plan.is_trial:  # it serves only to predict an error, so it needs no wide circuits
        return compiled
    places, bits = tuple(copy.qubits for copy in copies), plan.protocol.measured_bits
    programs = []
    for program in compiled.programs:
        part = Part(movable(program.circuit, placer.qubits), program.values, placer.qubits, places)
        programs.append(side_by_side([part], program.rows, bits))
    return replace(compiled, programs=tuple(programs))


class _ScoredPlacer(Placer):
    """Chooses among a circuit's placements by the information that each would give.

    `gate_loss` is the full prediction for the circuit where it was compiled, which is placement 0.
    Any other placement scales it by the ratio of the two placements' scores.
    """

    def __init__(
        self,
        candidates: Placements,
        allowed: Sequence[int] | None,
        gate_loss: float | None,
        noise_scale: float,
    ) -> None:
        self.qubits = tuple(candidates.qubits[0].tolist())
        self._candidates = candidates
        self._gate_loss = gate_loss
        self._noise_scale = noise_scale
        scores = candidates.gate_loss
        self._information_loss = _READOUT_WEIGHT * candidates.readout_loss + _GATE_WEIGHT * scores
        self._is_usable = scores < scores.min() + _DEAD_GATE_LOSS
        if allowed:
            self._is_usable &= np.isin(candidates.qubits, allowed).all(axis=1)

    def best_within(self, area: Sequence[int]) -> Place | None:
        fits = self._is_usable & np.isin(self._candidates.qubits, area).all(axis=1)
        return self._place(self._best_of(fits)) if fits.any() else None

    def separate_places(
        self, target: Target, wanted: Copies, *, fills_chip: bool
    ) -> tuple[Place, ...]:
        """Return the `wanted` places or as many as fit, of which no two overlap or are adjacent.

        With `fills_chip`, all further useful places follow. The choice is greedy: each is the most
        informative of the placements that are still free.
        """
        qubits, losses = self._candidates.qubits, self._information_loss
        is_free, couplers = self._is_usable.copy(), coupled_pairs(target)
        needed = 1 if wanted == "auto" else wanted
        chosen: list[int] = []
        while is_free.any():
            best = self._best_of(is_free)
            if len(chosen) >= needed:
                is_useful = math.exp(losses[chosen[0]] - losses[best]) >= _MIN_INFORMATION_SHARE
                if not (is_useful and (fills_chip or wanted == "auto")):
                    break
            chosen.append(best)
            taken = set(qubits[best].tolist())
            taken_or_adjacent = taken.union(*(pair for pair in couplers if taken & set(pair)))
            is_free &= ~np.isin(qubits, list(taken_or_adjacent)).any(axis=1)
        return tuple(map(self._place, chosen))

    def _best_of(self, is_eligible: NDArray[np.bool_]) -> int:
        return int(np.flatnonzero(is_eligible)[self._information_loss[is_eligible].argmin()])

    def _place(self, index: int) -> Place:
        """Return one placement's qubits, with its predicted fidelities if errors are stated."""
        qubits = tuple(self._candidates.qubits[index].tolist())
        if self._gate_loss is None:
            return Place(qubits=qubits)
        scores = self._candidates.gate_loss
        gate_loss = self._gate_loss * (scores[index] + _TINY_LOSS) / (scores[0] + _TINY_LOSS)
        loss = gate_loss + self._noise_scale * self._candidates.readout_loss[index]
        return Place(qubits=qubits, gate_fidelity=math.exp(-gate_loss), fidelity=math.exp(-loss))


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

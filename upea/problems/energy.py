"""The energy levels of a Hamiltonian that a state overlaps."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Literal

from upea.classical.moments import Moments, moments_of
from upea.errors import InputError
from upea.evolution.base import Evolution, Venue, fingerprint
from upea.evolution.choice import choose_evolution
from upea.evolution.options import EvolutionName, EvolutionOptions
from upea.evolution.system import DEFAULT_BITS, ScaledSystem
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.states import State, determinants_of, state_circuit, state_on
from upea.problems.base import Problem
from upea.problems.ground import lowest_known
from upea.problems.hints import (
    NO_STATE,
    ROTATED,
    mean_energy,
    reversal_hint,
    sector_hints,
    symmetry_hint,
)


class EnergyProblem(Problem):
    """Energies, from the phases of U = exp(-iτ(H - centre)).

    It takes the arguments of `estimate_energy`, without the options.

    Example:
        >>> problem = upea.EnergyProblem("X + Z", "0")
        >>> upea.Experiment(problem).run().quantity.kind
        'energy'
    """

    default_bits = DEFAULT_BITS
    smaller = "fewer qubits or terms"

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        state: State | None = None,
        *,
        active_space: ActiveSpace | None = None,
        energy_range: tuple[float, float] | None = None,
        evolution: EvolutionName = "auto",
        order: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        taper: bool | Literal["auto"] = "auto",
        extrapolate: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(notes := list[str]())
        read = read_operator(hamiltonian, notes, active_space, may_rotate=state is None)
        has_own_state = state is not None
        if state is None and read.molecule:
            state = read.molecule.hartree_fock()
            notes += symmetry_hint(read.molecule)
        prepared = None if state is None else state_circuit(state, notes, read.operator.num_qubits)
        operator = read.on(getattr(prepared, "num_qubits", None))
        prepared = state_on(prepared, operator.num_qubits, notes)
        determinants = (determinants_of(state) or [None])[0]
        self.mean_energy = mean_energy(operator, prepared, determinants)
        notes += [NO_STATE] if state is None else reversal_hint(operator, prepared)
        if read.molecule:
            notes += sector_hints(read.molecule, prepared, determinants)
            known = lowest_known(read.molecule, read.operator, has_own_state=has_own_state)
            self.lowest_determinant, self.lower_state = known.energy, known.warning
            self.remarks = (ROTATED,) if read.is_rotated else ()
            self.smaller = "fewer terms, as an active_space of 2 or 3 orbitals has"
        self._options = EvolutionOptions(evolution, order, steps, tolerance, taper, extrapolate)
        self.needs_ladder = "extrapolate" * (extrapolate is True)
        self._system = ScaledSystem(
            operator,
            prepared,
            determinants,
            None if energy_range is None else self._check_range(energy_range),
            fingerprint(operator.paulis.to_labels(), operator.coeffs, prepared),
            order or 2,
        )

    def evolution(self, venue: Venue) -> Evolution:
        return choose_evolution(self._system, self._options, venue)

    def exact_evolution(self) -> Evolution:
        return choose_evolution(self._system, EvolutionOptions("exact"), Venue())

    @cached_property
    def moments(self) -> Moments | None:
        return moments_of(self._system.hamiltonian, self._system.state, self._system.determinants)

    def _check_range(self, energy_range: tuple[float, float]) -> tuple[float, float]:
        try:
            low, high = map(float, energy_range)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError("energy_range must be two finite numbers, the lower first")
        if self.mean_energy is not None and not low <= self.mean_energy <= high:
            self.notes.append(
                f"The state's mean energy, {self.mean_energy:.6g}, lies outside energy_range. A "
                "level outside the range wraps round and shows up at a false energy inside it."
            )
        return low, high

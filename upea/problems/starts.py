"""Problems whose start states upea prepares itself, from a search or from states that users hold.

A *target* is a state that is known classically, and a *cut* is a circuit that prepares most of it.
Each cut gives the problem another system, whose evolutions join the ranking in `sizing/`.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.mixture import Mixture, mixture_of_energies
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, Start, fingerprint
from upea.evolution.catalog import alternative_evolutions, default_evolution
from upea.evolution.lattice import Lattice
from upea.evolution.system import EnergySystem, GapSystem
from upea.formatting import significant
from upea.inputs.hamiltonians import Hamiltonian, ReadOperator, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace, Molecule
from upea.records.schema import StartStates
from upea.states import held
from upea.states.cuts import Cut
from upea.states.mean_field import mean_field_state
from upea.states.network import Pair
from upea.states.targets import Filling, Origin, Search, is_lattice_model
from upea.synthesis.hamiltonians import hubbard
from upea.synthesis.hamiltonians.ordering import short_order
from upea.synthesis.hamiltonians.tapering import conjugated
from upea.synthesis.hamiltonians.units import one_norm_of

AnySystem = EnergySystem | GapSystem
Goal = Literal["ground", "two lowest", "singlet and triplet"]

_SELECTION_IGNORED = (
    "The search for the lowest levels does not respect the PySCF object's {}. To measure the "
    "object's own level, give that object as the state."
)


def read_for_search(
    hamiltonian: Hamiltonian, notes: list[str], active_space: ActiveSpace | None
) -> ReadOperator:
    """Read a Hamiltonian in the orbitals that suit a search.

    A molecule has few leading determinants in Hartree-Fock's orbitals. A lattice model has short
    terms only in its own.
    """
    read = read_operator(hamiltonian, notes, active_space)
    if read.molecule is None or is_lattice_model(read.molecule):
        return read
    return read_operator(hamiltonian, notes, active_space, may_rotate=True)


class Placement(NamedTuple):
    """A Hamiltonian with its qubits in the order in which the targets' circuits run.

    A Hubbard model's modes are put in snake order, which makes its hopping terms short.
    `reordering` takes a state from the user's order to this one.
    """

    lattice: Lattice
    filling: Filling | None
    reordering: QuantumCircuit

    @classmethod
    def of(cls, hamiltonian: SparsePauliOp, molecule: Molecule | None) -> "Placement":
        qubits = hamiltonian.num_qubits
        if molecule is None or not is_lattice_model(molecule):
            filling = None if molecule is None else Filling(molecule, np.arange(qubits))
            return cls(Lattice.of(hamiltonian), filling, QuantumCircuit(qubits))
        lattice = Lattice.of(hamiltonian, molecule)
        modes = hubbard.snake_order(lattice.sites or range(qubits // 2))
        reordering = hubbard.mode_permutation(modes)
        reordered = conjugated(hamiltonian, reordering.inverse())
        if lattice.chain:
            lattice = replace(lattice, hamiltonian=reordered, sites=None)
        else:
            lattice = Lattice.of(reordered)
        return cls(lattice, Filling(molecule, np.array(modes)), reordering)

    def bonds(self) -> list[Pair]:
        """Return the pairs of qubits on which a fitted circuit may have gates.

        No chip has triangles, so a lattice that has them gets a line instead.
        """
        bonds = [(a, b) for a, b in self.lattice.couplers]
        if self.filling is not None:
            return list(itertools.pairwise(range(self.lattice.qubits)))
        graph: Any = rustworkx.PyGraph()
        graph.extend_from_edge_list(bonds)
        if rustworkx.transitivity(graph):
            return list(itertools.pairwise(short_order(self.lattice.hamiltonian)))
        return bonds


class Starts:
    """The targets of one problem, and the evolutions that start from their cuts."""

    def __init__(self, placement: Placement, origin: Origin, identity: str) -> None:
        self.placement, self.origin, self._identity = placement, origin, identity

    @classmethod
    def found(cls, read: ReadOperator, goal: Goal, notes: list[str]) -> "Starts":
        """Search for the targets."""
        if read.molecule is not None and read.molecule.selection is not None:
            notes.append(_SELECTION_IGNORED.format(read.molecule.selection.settings))
        placement = Placement.of(read.operator, read.molecule)
        lattice = placement.lattice
        search = Search(lattice.hamiltonian, placement.bonds, placement.filling)
        if goal == "ground":
            origin = search.ground(
                [mean_field_state(lattice.chain).circuit] if lattice.chain else []
            )
        else:
            origin = search.two_lowest() if goal == "two lowest" else search.singlet_and_triplet()
        notes += origin.warnings
        target = None if read.molecule is None else read.molecule.target
        return cls(placement, origin, f"{goal} {target and (target.electrons, target.symmetry)}")

    @classmethod
    def given(cls, read: ReadOperator, states: Sequence[Any], notes: list[str]) -> "Starts":
        """Read states of which at least one is a matrix-product state or a PySCF object."""
        contents = [held.read_held(state, read, notes) for state in states]
        hamiltonian = read.on(max(held.qubits_of(each, read) for each in contents))
        if held.has_tensors(contents):
            placement = Placement.of(hamiltonian, read.molecule)
            operator, bonds = placement.lattice.hamiltonian, placement.bonds()
            origin = held.from_tensors(operator, contents, placement.reordering, bonds, notes)
        else:
            lattice = Lattice.of(hamiltonian, read.molecule)
            placement = Placement(lattice, None, QuantumCircuit(lattice.qubits))
            origin = held.from_determinants(hamiltonian, contents, notes)
        return cls(placement, origin, fingerprint(*origin.targets.digest()))

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """H on the qubits that the cuts' circuits act on."""
        return self.placement.lattice.hamiltonian

    def identity_of(self, cut: Cut) -> str:
        """Return the fingerprint of H with a cut.

        It leaves out the fitted gates, whose last digits differ between machines. Those move no
        level, so the runs can still be pooled.
        """
        labels = self.hamiltonian.paulis.to_labels()
        return fingerprint(labels, self.hamiltonian.coeffs, self._identity, cut.name)

    @property
    def remarks(self) -> tuple[str, ...]:
        """What the result should say about the targets."""
        origin, is_gap = self.origin, len(self.origin.targets.whole.states) > 1
        value = significant(origin.value, one_norm_of(self.hamiltonian) or 1.0)
        if origin.method is None:
            subject = (
                "the difference of the states' mean energies"
                if is_gap
                else "the state's mean energy"
            )
            return (f"Before any truncation, {subject} is {value} (computed, not measured).",)
        subject = "gap" if is_gap else "ground level"
        roles = ("lower", "upper") if is_gap else ("initial",)
        return (
            f"A classical search ({origin.method}) put the {subject} at {value} (computed, not "
            "measured).",
            *(
                f"Symmetry sector of the {x} state: {y}."
                for x, y in zip(roles, origin.sectors, strict=True)
            ),
        )


class CutEvolutions:
    """The evolutions of all the cuts. `system_of` gives a cut's system.

    `takes_whole` says whether a run can use the long circuits of the nearly uncut states.
    """

    def __init__(
        self,
        starts: Starts,
        system_of: Callable[[Cut], AnySystem],
        takes_whole: Callable[[RunContext], bool],
    ) -> None:
        self._starts, self._takes_whole = starts, takes_whole
        self._new_system = system_of
        self._systems: dict[Cut, AnySystem] = {}

    def default(self, context: RunContext) -> Evolution:
        cut = self._cuts(context)[0]
        if context.saved is not None:
            saved = context.saved.system
            matching = (x for x in self._cuts(context) if self._starts.identity_of(x) == saved)
            cut = next(matching, cut)
        return _labelled(self._starts, default_evolution(self._system_of(cut), context), cut)

    def alternatives(self, context: RunContext) -> dict[str, Evolution]:
        if context.saved is not None:
            return {}
        found = self._alternatives(context)
        return {
            f"{name}, {cut.name}": _labelled(self._starts, each, cut) for name, each, cut in found
        }

    def _alternatives(self, context: RunContext) -> Iterator[tuple[str, Evolution, Cut]]:
        first, *others = self._cuts(context)
        for cut in (first, *others):
            system = self._system_of(cut)
            evolutions = alternative_evolutions(system, context)
            # A lattice's controlled steps are slow to build, and seldom win. One cut tries them.
            if cut is not first and not (evolutions and self._starts.origin.targets.is_fitted):
                try:
                    evolutions = {"default": default_evolution(system, context), **evolutions}
                except InputError:  # the user did not ask for this cut
                    continue
            yield from ((name, evolution, cut) for name, evolution in evolutions.items())

    def _cuts(self, context: RunContext) -> list[Cut]:
        targets = self._starts.origin.targets
        if not context.noiseless:
            return targets.cuts
        if self._takes_whole(context):
            return [targets.whole]
        return [max(targets.cuts, key=lambda cut: math.prod(cut.weights))]

    def _system_of(self, cut: Cut) -> AnySystem:
        """Return the same object every time, since the builders remember their slow results."""
        if cut not in self._systems:
            self._systems[cut] = self._new_system(cut)
        return self._systems[cut]


@lru_cache(maxsize=64)
def _labelled(starts: Starts, evolution: Evolution, cut: Cut) -> Evolution:
    """Return the evolution with what is known of its start. The ranking compares by identity."""
    source = "you gave" if starts.origin.method is None else "the search found"
    kept = " and ".join(f"{weight:.1%}" for weight in cut.weights)
    if len(cut.weights) > 1:
        remark = (
            f"The prepared states ({cut.size}) keep {kept} of the weight of the states that "
            f"{source}."
        )
    else:
        remark = (
            f"The prepared state ({cut.size}) keeps {kept} of the weight of the state that "
            f"{source}."
        )
    return replace(evolution, start=_start_of(starts, cut), remarks=(*evolution.remarks, remark))


def _start_of(starts: Starts, cut: Cut) -> Start:
    origin, qubits = starts.origin, starts.hamiltonian.num_qubits
    (mean, moments), *upper = cut.energies
    weight = math.prod(cut.weights)
    if origin.method is None:  # a user's state may itself be spread over several levels
        for _, of_whole in origin.targets.whole.energies:
            weight *= mixture_of_energies(of_whole, qubits).weight
    distance = max(mixture_of_energies(each, qubits).distance for _, each in cut.energies)
    for upper_mean, upper_moments in upper:
        mean = upper_mean - mean
        moments = upper_moments.difference(moments) if upper_moments and moments else None
    states = StartStates(
        weights=cut.weights,
        target=origin.value,
        tolerance=origin.tolerance,
        sectors=origin.sectors,
    )
    return Start(mean, moments, Mixture(weight, distance), states)

"""Turn a Hamiltonian, and any states that the user holds, into *targets* for a circuit.

A target is a state that is known classically. It comes from a search for H's lowest levels, from a
matrix-product state, or from one of PySCF's solutions. A *filling* says which qubits hold the
electrons of each spin, if H came from integrals.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Ints
from upea.errors import InputError, TooLargeError
from upea.inputs.hamiltonians.molecules import Molecule, label_of
from upea.states import search
from upea.states.charges import Charges, Sector, ladder_size
from upea.states.cuts import DeterminantTargets, Line, MatrixProductTargets, Targets, unit_free
from upea.states.determinants import DeterminantSpace
from upea.states.mps import MatrixProduct
from upea.states.network import Pair
from upea.states.search import ByDeterminants, ByDmrg, Found, Method
from upea.synthesis.hamiltonians.ordering import short_order

# The numbers in this block are empirical.
# DMRG needs this many qubits, and would take minutes with more ladder terms than the second number.
_FEWEST_DMRG_QUBITS = 4
_MOST_DMRG_TERMS = 2**14
# With more terms for each qubit that flip over two qubits, H is taken for a molecule's.
_MOST_WIDE_TERMS = 4
# Without a molecule's mean field, the search for low determinants starts from this many at random.
_RANDOM_ORIGINS = 64
# The lowest state of a given total spin is sought among this many states of a sector.
_MOST_RANKS = 6
# Another state casts doubt on a gap if it could change the gap by more than this share.
_NOTABLE_GAP_SHARE = 0.1
# A warning names no more sectors than this.
_MOST_NAMED_SECTORS = 3

_DEGENERATE = (
    "The ground level is degenerate: the search found {count} states with its energy, to within "
    "{tolerance:.1g} ({sectors}). {consequence}"
)
_TO_NEXT_LEVEL = "The gap is measured from that level to the next one above it."
_NO_NEXT_LEVEL = (
    "The search found no higher level, so the gap between two of these states is measured."
)
_UNCERTAIN_ORDER = (
    "The classical search knows these levels only to about {:.2g}, which is not accurate enough to "
    "be sure that they are the two lowest. If you know better states, give them."
)


class Origin(NamedTuple):
    """Targets, and what is known of the levels that they stand for."""

    targets: Targets
    # The energy of one target's level, or the gap between two, and how far off that may be.
    value: float
    tolerance: float | None
    # For the result of a search: the words for its method, and for each target's sector.
    method: str | None = None
    sectors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Filling(NamedTuple):
    """A molecule, and for each qubit its mode: twice the orbital's number, plus 1 for spin down."""

    molecule: Molecule
    modes: Ints

    @property
    def counts(self) -> Ints:
        """The weights that count the electrons with spin up, and those with spin down."""
        return np.array([1 - self.modes % 2, self.modes % 2])

    @property
    def is_restricted(self) -> bool:
        """Whether both spins have the same orbitals, so that H conserves the total spin."""
        return len(self.molecule.integrals.one_body) == 1

    def excess_spin(self) -> SparsePauliOp:
        """Return S⁻·S⁺ = S² - Sz·(Sz + 1). It is 0 for a state whose spin is Sz, and else over 1.

        An orbital's two modes are on neighbouring qubits, so no Jordan-Wigner string is needed.
        """
        pairs = np.argsort(self.modes).reshape(-1, 2).tolist()
        factors = {"XX": 0.25, "XY": 0.25j, "YX": -0.25j, "YY": 0.25}
        terms = [(letters, pair, x) for pair in pairs for letters, x in factors.items()]
        raising = SparsePauliOp.from_sparse_list(terms, len(self.modes))
        return raising.adjoint().dot(raising).simplify()


def is_lattice_model(molecule: Molecule) -> bool:
    """Return whether integrals couple only densities, as a Hubbard model's do in its site basis."""
    integrals = molecule.integrals
    is_large = np.abs(integrals.two_body) > integrals.negligible
    has_only_densities = is_large.sum() == np.einsum("stppqq->stpq", is_large).sum()
    has_hopping = np.any(np.abs(np.triu(integrals.one_body, 1)) > integrals.negligible)
    return bool(has_only_densities and has_hopping and not molecule.target.irreps.any())


class Search:
    """A search for low levels of H, by the method that suits it. `bonds` may have gates on them."""

    def __init__(
        self, hamiltonian: SparsePauliOp, bonds: Callable[[], list[Pair]], filling: Filling | None
    ) -> None:
        self._hamiltonian, self._bonds, self._filling = hamiltonian, bonds, filling
        self._constant, self._unit, self._scaled = unit_free(hamiltonian)
        self._line: Line | None = None
        if self._suits_dmrg():
            if filling is None:
                self._line = Line(hamiltonian, short_order(hamiltonian))
            else:
                self._line = Line(hamiltonian, range(hamiltonian.num_qubits), filling.counts)
            self._charges = self._line.charges
        elif not DeterminantSpace.can_select(hamiltonian):
            raise TooLargeError(
                f"upea cannot search for the states of {len(hamiltonian):,} terms on "
                f"{hamiltonian.num_qubits} qubits. Give a state, or use a smaller Hamiltonian"
            )
        elif filling is None:
            self._charges = Charges.of(self._scaled)
        else:
            found = Charges.with_counts(self._scaled, filling.counts)
            # The last three parities are the bits of the irreducible representation's number.
            irreps = filling.molecule.target.irreps[filling.modes // 2]
            weights = np.vstack([found.weights, irreps >> np.arange(3)[:, None] & 1])
            self._charges = Charges(weights, (*found.is_parity, True, True, True))

    def ground(self, rivals: Sequence[QuantumCircuit] = ()) -> Origin:
        """Find the lowest state, within a molecule's own sector. `rivals` may prepare it too."""
        states = search.low_states(self._method(self._own_spin()), with_excited=False)
        ground, _ = search.split_off_level(self._required(states))
        # The reference state has all qubits alike, so a degenerate level is entered elsewhere.
        return self._origin([max(ground, key=lambda x: self._charges.dimensions[x.sector])], rivals)

    def two_lowest(self) -> Origin:
        """Find a state of each of the two lowest levels. A molecule's spin may exceed its own."""
        states = search.low_states(self._method(self._own_spin(), or_more=True), with_excited=True)
        if len(self._required(states)) < 2:
            raise InputError("these electrons have only one state, so there is no gap to measure")
        lower, upper = search.closest_pair(states)
        warnings = [*self._degeneracy_warnings(states), *self._order_warnings(states, lower, upper)]
        return self._origin([lower, upper])._replace(warnings=tuple(warnings))

    def singlet_and_triplet(self) -> Origin:
        """Find the lowest state of total spin 0, and the lowest of total spin 1."""
        filling = self._filling
        if (
            filling is None
            or not filling.is_restricted
            or sum(filling.molecule.target.electrons) % 2
        ):
            raise InputError(
                "singlet_triplet needs the integrals of an even number of electrons, with the same "
                "orbitals for both spins. Leave it out to get the gap between the two lowest levels"
            )
        excess = filling.excess_spin()

        def has_least_spin(found: Found) -> bool:
            if isinstance(found.state, MatrixProduct):
                return found.state.mean_of(excess) < 1
            return DeterminantSpace(excess).mean_and_variance(found.state)[0] < 1

        pair = []
        for unpaired, name in ((0, "singlet"), (2, "triplet")):
            found = search.lowest_accepted(self._method(unpaired), has_least_spin, _MOST_RANKS)
            if found is None:
                raise InputError(
                    f"the search found no {name} among the low states: give the states"
                )
            pair.append(found)
        return self._origin(pair)

    def _suits_dmrg(self) -> bool:
        qubits, flips = self._hamiltonian.num_qubits, self._scaled.paulis.x.sum(axis=1)
        if qubits < _FEWEST_DMRG_QUBITS or ladder_size(self._scaled) > _MOST_DMRG_TERMS:
            return False
        if self._filling is not None:
            return is_lattice_model(self._filling.molecule)
        # DMRG easily gets stuck if H is diagonal, where a search among determinants is at its best.
        is_diagonal = not self._scaled.coeffs[flips > 0].any()
        is_molecular = np.count_nonzero(flips > 2) > _MOST_WIDE_TERMS * qubits
        return not ((is_diagonal or is_molecular) and DeterminantSpace.can_select(self._scaled))

    def _own_spin(self) -> int:
        """Return how many more of a molecule's electrons have spin up than spin down."""
        up, down = (0, 0) if self._filling is None else self._filling.molecule.target.electrons
        return up - down

    def _method(self, unpaired: int, *, or_more: bool = False) -> Method:
        """Return the method, for a molecule with this many electrons unpaired."""
        filling, qubits = self._filling, self._hamiltonian.num_qubits

        def allows(sector: Sector) -> bool:
            if filling is None:
                return True
            target, (up, down) = filling.molecule.target, sector[:2]
            excess = (up - down - unpaired) * (-1 if unpaired < 0 else 1)
            has_spin = excess == 0 or (or_more and (excess > 0 or not filling.is_restricted))
            has_symmetry = self._line is not None or target.symmetry in (None, _irrep_of(sector))
            return up + down == sum(target.electrons) and has_spin and has_symmetry

        if self._line is not None:
            return ByDmrg(self._line.hamiltonian, self._charges, allows)
        if filling is None:
            at_random = np.random.default_rng(0).integers(2**qubits, size=_RANDOM_ORIGINS)
            origins = [0, *at_random.tolist()]
        else:
            origins = [int(label_of(filling.molecule.filling), 2)]
            with contextlib.suppress(InputError):  # the orbitals may have no room for that spin
                origins.append(int(label_of(filling.molecule.with_spin(unpaired).filling), 2))
        return ByDeterminants(self._scaled, self._charges, allows, origins)

    @staticmethod
    def _required(states: list[Found]) -> list[Found]:
        if not states:
            raise InputError(
                "the search found no state with the file's electrons and symmetry: check ISYM and "
                "ORBSYM, or give a state"
            )
        return states

    def _origin(self, found: list[Found], rivals: Sequence[QuantumCircuit] = ()) -> Origin:
        states: list[Any] = [each.state for each in found]
        targets: Targets
        if self._line is None:
            targets = DeterminantTargets(self._hamiltonian, states)
            method = f"selected configuration interaction with {max(map(len, states))} determinants"
        else:
            targets = MatrixProductTargets(self._line, states, self._bonds(), rivals)
            method = f"DMRG with bond dimension {max(each.bond_dimension for each in states)}"
        energies = [self._unit * each.energy for each in found]
        return Origin(
            targets,
            value=energies[1] - energies[0] if len(found) > 1 else self._constant + energies[0],
            tolerance=self._unit * (search.SAME_LEVEL + sum(each.error for each in found)),
            method=method,
            sectors=tuple(self._name(each.sector) for each in found),
        )

    def _name(self, sector: Sector) -> str:
        if self._filling is None:
            qubits = range(self._hamiltonian.num_qubits)
            return self._charges.name(sector, self._line.order if self._line else list(qubits))
        up, down = sector[:2]
        name = f"{up + down} electrons and Sz = {(up - down) / 2:g}"
        if self._filling.molecule.target.irreps.any():
            name += f" and ISYM = {_irrep_of(sector) + 1}"
        return name

    def _degeneracy_warnings(self, states: list[Found]) -> list[str]:
        ground, above = search.split_off_level(states)
        sectors = [each.sector for each in ground]
        if self._filling is not None and self._filling.is_restricted:
            # Only one sign of the spin was searched. The other has the same energy.
            sectors += [(down, up, *rest) for up, down, *rest in sectors if up != down]
        if len(sectors) < 2:
            return []
        names = list(dict.fromkeys(map(self._name, sectors)))
        named = "; ".join(names[:_MOST_NAMED_SECTORS]) + "; …" * (len(names) > _MOST_NAMED_SECTORS)
        return [
            _DEGENERATE.format(
                count=len(sectors),
                tolerance=self._unit * search.SAME_LEVEL,
                sectors=named,
                consequence=_TO_NEXT_LEVEL if above else _NO_NEXT_LEVEL,
            )
        ]

    def _order_warnings(self, states: list[Found], lower: Found, upper: Found) -> list[str]:
        """Warn if the search's errors leave room for another state well below the upper one."""
        _, above = search.split_off_level(states)
        least = min((x.energy - x.error for x in above if x is not upper), default=math.inf)
        room = upper.energy + upper.error - least
        if room <= _NOTABLE_GAP_SHARE * (upper.energy - lower.energy) + search.SAME_LEVEL:
            return []
        return [_UNCERTAIN_ORDER.format(self._unit * room)]


def _irrep_of(sector: Sector) -> int:
    """Return the number, from 0, of the irreducible representation of a molecule's sector."""
    return sum(bit << place for place, bit in enumerate(sector[-3:]))

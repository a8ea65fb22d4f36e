"""A molecule's integrals over real orbitals, its active space, and its Hartree-Fock state."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.synthesis.fermions import NEGLIGIBLE, jordan_wigner

# The electrons, and the number of orbitals or their indices from 0.
ActiveSpace = tuple[int, int | Sequence[int]]

MAX_ORBITALS = 64
_MAX_INTEGRALS = 200_000
_KEYS = ("one_body", "two_body", "electrons", "constant", "spin")
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Molecule:
    """`two_body` is (pq|rs) in chemists' notation, and `spin` the number of unpaired electrons."""

    one_body: Floats
    two_body: Floats
    electrons: int
    constant: float = 0.0
    spin: int = 0

    def __post_init__(self) -> None:
        most = self.electrons + abs(self.spin)
        if most % 2 or abs(self.spin) > self.electrons or most > 2 * len(self.one_body):
            raise InputError(
                f"{self.electrons} electrons, {self.spin} of them unpaired, do not fit in "
                f"{len(self.one_body)} orbitals"
            )

    def operator(self) -> SparsePauliOp:
        """Return the Hamiltonian on two qubits an orbital."""
        if np.count_nonzero(np.abs(self.two_body) > NEGLIGIBLE) > _MAX_INTEGRALS:
            raise InputError(
                f"these {len(self.one_body)} orbitals have over {_MAX_INTEGRALS:,} integrals: "
                "choose an active_space, in which 21 orbitals always fit"
            )
        return jordan_wigner(self.constant, self.one_body, self.two_body)

    def hartree_fock(self) -> str:
        """Return the label of the state that fills the lowest orbitals."""
        bits = ["0"] * 2 * len(self.one_body)
        for side, count in enumerate((self.electrons + self.spin, self.electrons - self.spin)):
            for orbital in self._order[: count // 2]:
                bits[2 * orbital + side] = "1"
        return "".join(reversed(bits))

    def within(self, space: ActiveSpace) -> Molecule:
        """Keep the lowest orbitals outside the space doubly filled, and drop the others."""
        total = len(self.one_body)
        try:
            electrons, orbitals = operator.index(space[0]), space[1]
            listed = (
                [operator.index(each) for each in orbitals]
                if isinstance(orbitals, Iterable)
                else None
            )
            size = operator.index(orbitals) if listed is None else len(listed)  # type: ignore[arg-type]
        except (TypeError, IndexError, KeyError):
            raise InputError("active_space is (electrons, orbitals), in whole numbers") from None
        frozen, odd = divmod(self.electrons - electrons, 2)
        if frozen < 0 or odd or not 1 <= size <= total - frozen:
            raise InputError(
                f"of {self.electrons} electrons in {total} orbitals, freezing whole pairs cannot "
                f"leave {electrons} in {size}"
            )
        active = sorted(self._order[frozen : frozen + size]) if listed is None else listed
        if len(set(active) & set(range(total))) != size:
            raise InputError(f"the active orbitals must be distinct, from 0 to {total - 1}")
        core = [orbital for orbital in self._order if orbital not in active][:frozen]
        dressed = self.one_body + sum(
            2 * self.two_body[:, :, i, i] - self.two_body[:, i, i] for i in core
        )
        return Molecule(
            dressed[np.ix_(active, active)],
            self.two_body[np.ix_(active, active, active, active)],
            electrons,
            self.constant + float((self.one_body + dressed).diagonal()[core].sum()),
            self.spin,
        )

    @cached_property
    def _order(self) -> list[int]:
        """The orbitals, filled ones first. Some programs list them by symmetry, not by energy."""
        core = self.one_body.diagonal()
        coulomb, exchange = (np.einsum(f"{x}->pq", self.two_body) for x in ("ppqq", "pqqp"))
        up, down = ((self.electrons + side * abs(self.spin)) // 2 for side in (1, -1))

        def energy(order: list[int]) -> float:
            spins = np.zeros((2, len(order)))
            spins[0, order[:up]] = spins[1, order[:down]] = 1
            both = spins.sum(axis=0)
            return float(
                core @ both + (both @ coulomb @ both - np.sum(spins @ exchange * spins)) / 2
            )

        def exchanged(first: int, second: int) -> list[int]:
            other = order.copy()
            other[first], other[second] = order[second], order[first]
            return other

        given = order = list(range(len(core)))
        swaps = [
            (first, second)
            for first in range(up)
            for second in range(max(first + 1, down), len(core))
        ]
        while swaps:
            best = min((exchanged(*swap) for swap in swaps), key=energy)
            if energy(best) > energy(order) - _ROUNDING:
                break
            order = best
        if order == given:
            return order
        filling = np.bincount(order[:up] + order[:down], minlength=len(core))
        fock = core + (coulomb - exchange / 2) @ filling
        return [int(orbital) for orbital in np.lexsort((fock, -filling))]


def holds_integrals(source: object) -> bool:
    """Return whether this is a dict of integrals, and not of Pauli terms."""
    return isinstance(source, Mapping) and not {"one_body", "two_body"}.isdisjoint(source)


def molecule_of(content: Mapping[str, Any]) -> Molecule:
    """Return the molecule of arrays. `two_body` may be packed, as PySCF packs it."""
    if wrong := (content.keys() - set(_KEYS)) or (set(_KEYS[:3]) - content.keys()):
        raise InputError(
            f"integrals take one_body, two_body and electrons, and may add constant and spin: "
            f"check {excerpt(min(map(str, wrong)))}"
        )
    one, two, constant = (
        _real(name, content.get(name, 0.0)) for name in ("one_body", "two_body", "constant")
    )
    size = len(one) if one.ndim else 0
    if one.shape != (size, size) or not 1 <= size <= MAX_ORBITALS or constant.ndim:
        raise InputError(
            f"one_body must be square, for 1 to {MAX_ORBITALS} orbitals, and constant a number"
        )
    pairs = size * (size + 1) // 2
    if two.shape == (pairs * (pairs + 1) // 2,):
        two = two[pair_numbers(pairs)]
    if two.shape == (pairs, pairs):
        two = two[pair_numbers(size)][:, :, pair_numbers(size)]
    if two.shape != (size,) * 4:
        raise InputError(f"two_body must have the shape {(size,) * 4}, not {two.shape}")
    mirrors = [(one, one.T), (two, two.transpose(1, 0, 2, 3)), (two, two.transpose(2, 3, 0, 1))]
    if any(np.abs(array - mirror).max() > _ROUNDING for array, mirror in mirrors):
        raise InputError(
            "the integrals lack the symmetry of real orbitals in chemists' notation, (pq|rs). From "
            "physicists' ⟨pq|rs⟩ use transpose(0, 2, 1, 3), and from OpenFermion's (0, 3, 1, 2)"
        )
    electrons = content["electrons"]
    spin = content.get("spin", electrons % 2 if isinstance(electrons, Integral) else 0)
    if not isinstance(electrons, Integral) or not isinstance(spin, Integral):
        raise InputError("electrons and spin must be whole numbers")
    return Molecule(one, two, int(electrons), float(constant), int(spin))


def pair_numbers(size: int) -> Ints:
    """Return the number of each unordered pair, as a square table."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return np.asarray(high * (high + 1) // 2 + low)


def _real(name: str, values: Any) -> Floats:
    try:
        array = np.real_if_close(np.asarray(values)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers")
    return np.asarray(array)

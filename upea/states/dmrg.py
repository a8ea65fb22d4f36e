"""TeNPy's density-matrix renormalisation group (DMRG), and its matrix-product operator of H.

DMRG finds the lowest state of a sector as a matrix-product state, and then the next lowest among
the states that are orthogonal to it. TeNPy takes a second to import, so only the code that needs
this module imports it.

Cost: polynomial, since the bond dimension and the number of sweeps are fixed.
"""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.linalg import np_conserved
from tenpy.models.lattice import Lattice
from tenpy.models.model import MPOModel
from tenpy.networks.mpo import MPOGraph
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site
from tenpy.networks.terms import TermList

from upea.arrays import Complexes
from upea.classical.moments import Moments
from upea.states.charges import Charges, Sector, ladder_terms
from upea.states.mps import MatrixProduct

BOND_DIMENSION = 32
# The numbers in this block are empirical. They were set on chains, rings and ladders of 6 to 50
# sites, as the quickest that still find the lowest levels.
# A rough solution only has to tell whether its sector may hold one of the lowest levels.
_ROUGH_BOND_DIMENSION = 8
_ROUGH_SWEEPS = 2
_MOST_SWEEPS = 12
# The sweeps end when one changes the energy by less than this, in units of H's largest
# coefficient, or by less than the second number times the energy that truncation costs.
_SETTLED_ENERGY = 1e-8
_SETTLED_SHARE = 0.1
# An update of two neighbours cannot move a particle past them, so terms of longer range could leave
# DMRG stuck. TeNPy's "mixer" prevents that, with a perturbation of this size in the first sweeps.
_MIXER_AMPLITUDE = 1e-3
_MIXED_SWEEPS = 2
# A local problem with fewer rows than this is solved as a dense matrix.
_MOST_DENSE_ROWS = 150
_MOST_LANCZOS_STEPS = 12
# The random start state has this many values of each bond.
_START_BOND_DIMENSION = 9


class Solver:
    """Finds low states of a Hamiltonian that has no constant, and a largest coefficient of 1."""

    def __init__(self, hamiltonian: SparsePauliOp, charges: Charges) -> None:
        self._charges = charges
        self._sites = _sites_of(charges)
        self._terms = ladder_terms(hamiltonian)
        # TeNPy gives the energy 0 to the states that it is told to avoid, so all others must be
        # moved below that.
        self._shift = -2 * float(np.abs(hamiltonian.coeffs).sum())
        self._has_long_terms = any(term[-1][1] - term[0][1] > 1 for term in self._terms)
        self._rng = np.random.default_rng(0)

    def random_state(self, sector: Sector) -> Any:
        """Return a random state of the sector. It has none of H's undetected symmetries."""
        charges, bonds = self._charges, []
        for position, path in enumerate(charges.paths_to(sector)):
            # The counts stay near those of particles that are spread evenly.
            even = np.multiply(sector, position / charges.qubits)
            distances = np.abs(np.subtract(path, even)) @ np.logical_not(charges.is_parity)
            bonds.append([path[index] for index in np.argsort(distances, kind="stable")])
        tensors, left = [], bonds[0]
        for qubit, candidates in enumerate(bonds[1:]):
            outputs = [[charges.after(each, qubit, bit) for each in left] for bit in (0, 1)]
            right = [each for each in candidates if each in outputs[0] or each in outputs[1]]
            right = right[:_START_BOND_DIMENSION]
            if len(right) == 1 and qubit < charges.qubits - 1:
                right = right * 2  # so that a state with no charges is entangled too
            is_allowed = np.array([[[x == y for y in right] for x in row] for row in outputs])
            tensors.append(is_allowed * self._rng.normal(size=is_allowed.shape))
            left = right
        with _quiet():
            return MPS.from_Bflat(self._sites, tensors, unit_cell_width=charges.qubits)

    def improve(self, state: Any, avoided: list[Any], *, is_rough: bool) -> None:
        """Lower the energy of TeNPy's state in place, keeping it orthogonal to the `avoided`."""
        bond_dimension = _ROUGH_BOND_DIMENSION if is_rough else BOND_DIMENSION
        options = {
            "trunc_params": {"chi_max": bond_dimension, "svd_min": 1e-7},
            "lanczos_params": {"N_max": _MOST_LANCZOS_STEPS, "P_tol": 1e-10},
            "max_N_for_ED": _MOST_DENSE_ROWS,
            "combine": True,
            "mixer": self._has_long_terms,
            "mixer_params": {"amplitude": _MIXER_AMPLITUDE, "disable_after": _MIXED_SWEEPS},
        }
        with _quiet():
            engine = TwoSiteDMRGEngine(state, self._model, options, orthogonal_to=avoided)
            engine.mixer_activate()
            previous = np.inf
            for _ in range(_ROUGH_SWEEPS if is_rough else _MOST_SWEEPS):
                lost_weight = engine.sweep()
                energy = engine.update_stats["E_total"][-1].real
                tolerance = _SETTLED_ENERGY + _SETTLED_SHARE * lost_weight
                if engine.mixer is None and abs(previous - energy) < tolerance:
                    break
                previous = energy
            engine.mixer_cleanup()
            state.canonical_form()
        # TeNPy warns of an option that it never read, such as Lanczos's if all problems were small.
        mixer_params = engine.options.subconfig("mixer_params")
        for config in (engine.options, engine.trunc_params, engine.lanczos_params, mixer_params):
            config.touch(*config)

    def as_arrays(self, state: Any) -> MatrixProduct:
        """Return one of TeNPy's states as plain arrays."""
        return MatrixProduct.of(
            state.get_B(qubit).itranspose(["vL", "p", "vR"]).to_ndarray()[:, np.argsort(site.perm)]
            for qubit, site in enumerate(self._sites)
        )

    def moments(self, state: MatrixProduct) -> Moments:
        """Return the mean, the variance and the third central moment of a state's energy."""
        mean, square, cube = (self._power(state, exponent) for exponent in (1, 2, 3))
        return Moments(mean, max(0.0, square - mean**2), cube - 3 * mean * square + 2 * mean**3)

    def mean_and_variance(self, state: MatrixProduct) -> tuple[float, float]:
        mean = self._power(state, 1)
        return mean, max(0.0, self._power(state, 2) - mean**2)

    @property
    def operator_bond_dimension(self) -> int:
        return max(len(tensor) for tensor in self._operator)

    def _power(self, state: MatrixProduct, exponent: int) -> float:
        """Return ⟨H^exponent⟩, by contracting that many copies of H with the state."""
        boundary: Any = np.ones((1,) * (exponent + 2))
        for tensor, operator in zip(state.tensors, self._operator, strict=True):
            # Each contraction uses up the first axis, and appends the new bond and then the bit.
            boundary = np.tensordot(boundary, tensor.transpose(0, 2, 1), (0, 0))
            for _ in range(exponent):
                boundary = np.tensordot(boundary, operator, ([0, -1], [0, 3]))
            boundary = np.tensordot(boundary, tensor.conj(), ([0, -1], [0, 1]))
        return float(boundary.item().real)

    @cached_property
    def _operator(self) -> list[Complexes]:
        """H's tensors, each indexed [left bond, right bond, bit out, bit in]."""
        operator, tensors = self._matrix_product_operator(0.0), []
        for qubit, site in enumerate(self._sites):
            tensor = operator.get_W(qubit).transpose(["wL", "wR", "p", "p*"]).to_ndarray()
            bits = np.argsort(site.perm)
            tensors.append(tensor[:, :, bits][..., bits])
        tensors[0] = tensors[0][[operator.get_IdL(0)]]
        tensors[-1] = tensors[-1][:, [operator.get_IdR(len(tensors) - 1)]]
        return tensors

    @cached_property
    def _model(self) -> Any:
        lattice = Lattice([1], self._sites, bc="open", bc_MPS="finite")
        lattice.N_sites_per_ring = 1  # it is a chain, and not one ring of a wide cylinder
        return MPOModel(lattice, self._matrix_product_operator(self._shift))

    def _matrix_product_operator(self, shift: float) -> Any:
        terms = {(("Id", 0),): shift, **self._terms}
        strengths = np.real_if_close(list(terms.values()))
        with _quiet():
            term_list = TermList([list(term) for term in terms], strengths)
            return MPOGraph.from_term_list(
                term_list, self._sites, "finite", unit_cell_width=1
            ).build_MPO()


def _sites_of(charges: Charges) -> list[Any]:
    """Return TeNPy's description of each qubit: its charges and its operators."""
    moduli = [2 if is_parity else 1 for is_parity in charges.is_parity]  # 1 means none
    info = np_conserved.ChargeInfo(moduli)
    up = np.array([[0.0, 0.0], [1.0, 0.0]])
    sites = {}
    for weights in set(map(tuple, charges.weights.T.tolist())):
        leg = np_conserved.LegCharge.from_qflat(info, [[0] * len(moduli), list(weights)])
        sites[weights] = Site(leg, ["0", "1"], up=up, down=up.T, Z=np.diag([1.0, -1.0]))
    return [sites[tuple(weights)] for weights in charges.weights.T.tolist()]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence TeNPy's remarks on its own options and accuracy. The caller judges the accuracy."""
    logger = logging.getLogger("tenpy")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)

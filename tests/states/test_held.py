"""States as people hold them: matrix-product states, and PySCF's solutions."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import upea
from benchmarks.lattices import heisenberg, hubbard, singlets
from benchmarks.starts import two_lowest_levels
from tests.states.test_mps import as_matrix_product, chain, random_tensors, vector_of
from tests.support import assert_near
from upea.inputs.hamiltonians import read_operator
from upea.inputs.pyscf_solutions import solution_of
from upea.inputs.tensors import tensors_of
from upea.states.mps import MatrixProduct

# No mirror, and no flip of all spins, leaves this unchanged. So a misread state would show.
UNEVEN = heisenberg(6, 0.5) + chain(6, Z=1.2)
ENERGIES, VECTORS = np.linalg.eigh(UNEVEN.to_matrix().real)


def tensors_of_level(rank):
    return list(as_matrix_product(VECTORS[:, rank]).tensors)


def read(state, notes=None):
    return vector_of(MatrixProduct.of(tensors_of(state, [] if notes is None else notes)))


def test_tensors_give_their_own_level_and_the_weight_that_was_kept():
    estimate = upea.estimate_energy(UNEVEN, tensors_of_level(2), ladder=True, seed=1)
    assert_near(estimate, ENERGIES[2])
    (weight,) = estimate.record.runs[0].start.weights
    assert weight > 0.99 and f"keeps {weight:.1%}" in str(estimate) and not estimate.warnings


def test_a_gap_takes_tensors_for_either_state():
    both = upea.estimate_gap(UNEVEN, tensors_of_level(0), tensors_of_level(3), seed=1)
    assert_near(both, ENERGIES[3] - ENERGIES[0])
    mixed = upea.estimate_gap(UNEVEN, tensors_of_level(0), "000000", seed=1)
    assert_near(mixed, UNEVEN.to_matrix()[0, 0].real - ENERGIES[0])


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2)])
def test_the_order_of_axes_is_recognised_with_or_without_outer_bonds(axes):
    tensors, notes = random_tensors(np.random.default_rng(1), 4), []
    given = [tensor.transpose(axes) for tensor in tensors]
    assert read(given, notes) == pytest.approx(read(tensors))
    assert read([x.squeeze().tolist() for x in given], notes) == pytest.approx(read(tensors))
    assert not notes


def test_axes_that_cannot_be_told_apart_and_reversed_tensors_warn():
    notes = []
    read([x.squeeze() for x in random_tensors(np.random.default_rng(1), 4, bond=2)], notes)
    assert "several orders of axes" in notes[0]
    backwards = [tensor.T for tensor in reversed(tensors_of_level(0))]
    assert "opposite order" in upea.EnergyProblem(UNEVEN, backwards).notes[0]


def test_a_state_of_which_little_is_kept_says_so():
    experiment = upea.Experiment(upea.EnergyProblem(UNEVEN, tensors_of_level(0)), seed=1)
    content = experiment.run().to_dict()
    assert not upea.analyze(upea.Record.from_dict(content)).warnings
    content["runs"][0]["start"]["weights"] = [0.3]
    (warning,) = upea.analyze(upea.Record.from_dict(content)).warnings
    assert "only 30% of the signal" in warning


def changed(site, tensor):
    tensors = random_tensors(np.random.default_rng(0), 6)
    tensors[site] = tensor
    return tensors


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (changed(2, np.ones((4, 2, 3))), "left bond of size 4"),
        (changed(2, np.ones((3, 3, 3))), "not a qubit's"),
        (changed(2, np.ones((3, 2))), "tensor 2 of the state has 2 axes"),
        (changed(0, np.ones((3, 2, 3))), "periodic"),
        (changed(3, np.full((3, 2, 3), np.nan)), "NaN"),
        (changed(3, np.zeros((3, 2, 3))), "zero"),
        (changed(3, "up"), "not an array of numbers"),
        (changed(3, [[1, 2], [3]]), "not an array of numbers"),
        ([np.ones((1, 2, 1))] * 5, "has 5 qubits"),
    ],
)
def test_bad_tensors_are_named(state, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.EnergyProblem(UNEVEN, state)


def test_tensors_are_refused_where_a_cut_would_change_the_answer():
    with pytest.raises(upea.InputError, match="energy or a gap"):
        upea.ExpectationProblem(UNEVEN, tensors_of_level(0))
    with pytest.raises(upea.InputError, match="the same"):
        upea.GapProblem(UNEVEN, tensors_of_level(0), tensors_of_level(0))


@pytest.mark.parametrize("conserve", ["Sz", "None"])
def test_tenpys_spin_up_is_the_bit_0(conserve):
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    site = SpinHalfSite(conserve)
    state = MPS.from_singlets(site, 3, [(1, 2)], lonely=[0], unit_cell_width=3)
    assert Statevector(read(state)).equiv(Statevector(singlets(2)).tensor(Statevector([1, 0])))
    endless = MPS.from_product_state([site] * 2, ["up"] * 2, "infinite", unit_cell_width=2)
    with pytest.raises(upea.InputError, match="finite"):
        read(endless)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tenpys_hubbard_ground_state_keeps_its_signs_on_a_device():
    from tenpy.algorithms import dmrg
    from tenpy.models.hubbard import FermiHubbardChain
    from tenpy.networks.mps import MPS

    model = FermiHubbardChain({"L": 4, "t": 1, "U": 4, "bc_MPS": "finite"})
    state = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    dmrg.run(state, model, {"trunc_params": {"chi_max": 32}})
    truth = two_lowest_levels(hubbard(4, 4.0))[0]
    estimate = upea.estimate_energy(hubbard(4, 4.0), state, backend="realistic_kingston", seed=1)
    assert estimate.record.runs[0].start.target == pytest.approx(truth)
    assert_near(estimate, truth, stderr_below=0.3)


@pytest.mark.long
def test_quimbs_first_site_is_qubit_0():
    tensor = pytest.importorskip("quimb.tensor")
    state = tensor.MPS_rand_state(5, 3, seed=1, dtype=complex)
    assert Statevector(read(state)).equiv(Statevector(np.ravel(state.to_dense())).reverse_qargs())
    with pytest.raises(upea.InputError, match="open ends"):
        read(tensor.MPS_rand_state(5, 3, cyclic=True))


@pytest.fixture(scope="module")
def field():
    gto = pytest.importorskip("pyscf.gto")
    return gto.M(atom="Li 0 0 0; H 0 0.1 1.9", verbose=0).RHF().run()


def solver_of(field, name):
    from pyscf import fci, gto

    if name.startswith("open"):
        field = (
            gto.M(atom="H 0 0 0; H 0 0.2 1; H 0 0 2.2; He 1 0 1", spin=1, verbose=0).ROHF().run()
        )
    make = {
        "fci": lambda: fci.FCI(field),
        "casci": lambda: field.CASCI(3, 2),
        "excited": lambda: field.CASCI(3, 2).state_specific_(1),
        "cisd": field.CISD,
        "frozen cisd": lambda: field.CISD(frozen=[0, 4]),
        "ccsd": field.CCSD,
        "open ccsd": field.CCSD,
        "open fci": lambda: fci.FCI(field),
    }
    return field, make[name]().run()


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["fci", "casci", "excited", "cisd", "frozen cisd", "ccsd", "open ccsd", "open fci"]
)
def test_pyscfs_state_has_its_own_energy(field, name):
    field, solver = solver_of(field, name)
    problem = upea.EnergyProblem(field, solver)
    # CCSD's energy is not its state's mean, but is close to it in so small a molecule.
    tolerance = 1e-4 if "ccsd" in name else 1e-7
    assert problem._cuts._starts.origin.value == pytest.approx(solver.e_tot, abs=tolerance)
    assert not problem.notes


@pytest.mark.long
def test_a_root_is_chosen_and_measured(field):
    solver = field.CASCI(3, 2)
    solver.fcisolver.nroots = 3
    solver.run()
    estimate = upea.estimate_energy(solver, (solver, 2), ladder=True, seed=1)
    assert_near(estimate, solver.e_tot[2])
    assert not estimate.warnings
    gap = upea.estimate_gap(solver, (solver, 0), (solver, 1), seed=1)
    assert_near(gap, solver.e_tot[1] - solver.e_tot[0])
    assert "holds 3 roots" in upea.EnergyProblem(solver, solver).notes[0]
    with pytest.raises(upea.InputError, match="from 0 to 2"):
        upea.EnergyProblem(solver, (solver, 3))


@pytest.mark.long
def test_a_device_takes_the_leading_determinants(field):
    solver = field.CASCI(2, 2).run()
    estimate = upea.estimate_energy(solver, solver, backend="realistic_kingston", seed=1)
    assert_near(estimate, solver.e_tot)
    assert "determinant" in str(estimate)


@pytest.mark.long
def test_ccsds_products_bring_it_close_to_the_exact_state():
    gto = pytest.importorskip("pyscf.gto")
    field = gto.M(atom="H 0 0 0; H 0 0 1.5; H 0 0 5; H 0 0 6.5", verbose=0).RHF().run()
    matrix = read_operator(field, []).operator.to_matrix().real
    ground = np.linalg.eigh(matrix + 9 * np.diag(np.bitwise_count(np.arange(256)) != 4))[1][:, 0]

    def weight(solver):
        amplitudes = solution_of(solver.run(), 4, []).amplitudes
        return abs(ground[list(amplitudes)] @ list(amplitudes.values())) ** 2

    assert weight(field.CCSD()) > 0.999 > 0.99 > weight(field.CISD())


@pytest.mark.long
def test_an_unsolved_or_mismatched_object_is_named(field):
    from pyscf import fci

    for solver in (field.CASCI(2, 2), fci.FCI(field), field.CISD(), field.CCSD()):
        with pytest.raises(upea.InputError, match="has not been solved"):
            upea.EnergyProblem(field, solver)
    with pytest.raises(upea.InputError, match="leave the state out"):
        upea.EnergyProblem(field, field)
    with pytest.raises(upea.InputError, match="needs one with 6"):
        upea.EnergyProblem(field, field.CISD().run(), active_space=(2, 2))
    flipped = field.copy()
    flipped.mo_coeff = field.mo_coeff * [1, 1, -1, 1, 1, 1]
    assert "differ in their orbitals" in upea.EnergyProblem(flipped, field.CISD().run()).notes[0]

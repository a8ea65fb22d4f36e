"""The settings of PySCF's objects, on stand-ins that have the same attributes.

`test_pyscf.py` tries the real objects, where PySCF is installed.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import upea

ORBITALS = 3
_RNG = np.random.default_rng(3)
_FACTORS = _RNG.normal(size=(3, ORBITALS, ORBITALS)) * 0.12
_FACTORS = _FACTORS + _FACTORS.mT
ONE_BODY = np.diag([-2.0, -1.1, -0.3])
TWO_BODY = np.einsum("kpq,krs->pqrs", _FACTORS, _FACTORS)


def hops(electrons):
    """Return a†_p·a_q for one spin, as [p, q, row, column], on PySCF's ascending bit masks."""
    masks = [mask for mask in range(2**ORBITALS) if mask.bit_count() == electrons]
    result = np.zeros((ORBITALS, ORBITALS, len(masks), len(masks)))
    for p, q, mask in itertools.product(range(ORBITALS), range(ORBITALS), masks):
        rest = mask ^ 1 << q
        if mask >> q & 1 and not rest >> p & 1:
            sign = (-1) ** ((rest >> q).bit_count() + (rest >> p).bit_count())
            result[p, q, masks.index(rest | 1 << p), masks.index(mask)] = sign
    return result


def solved(up, down):
    """Return the energies and the CI vectors, with all electrons of spin up created first."""
    first, second = hops(up), hops(down)
    shape = first.shape[-1], second.shape[-1]
    both = np.kron(first, np.eye(shape[1])) + np.kron(np.eye(shape[0]), second)
    one_body = ONE_BODY - np.einsum("prrq->pq", TWO_BODY) / 2
    matrix = np.einsum("pq,pqij->ij", one_body, both)
    matrix += np.einsum("pqrs,pqij,rsjk->ik", TWO_BODY, both, both) / 2
    energies, vectors = np.linalg.eigh(matrix)
    return energies, vectors.T.reshape(-1, *shape)


def stand_in(**attributes):
    kind = type("StandIn", (SimpleNamespace,), {"__module__": "pyscf.stand_in"})
    return kind(get_hcore=lambda: ONE_BODY, mo_coeff=np.eye(ORBITALS), **attributes)


def casci(vector, nelecas=(1, 1), mean_field=None, **solver):
    return stand_in(
        ncas=ORBITALS,
        nelecas=nelecas,
        get_h1eff=lambda: (ONE_BODY, 0.0),
        get_h2eff=lambda: TWO_BODY,
        ci=vector,
        fcisolver=SimpleNamespace(**solver),
        _scf=mean_field,
    )


def mean_field(occupations, **more):
    return stand_in(
        mo_occ=np.array(occupations),
        converged=True,
        _eri=TWO_BODY,
        nelec=(1, 1),
        energy_nuc=lambda: 0.0,
        **more,
    )


@pytest.mark.parametrize("electrons", [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("root", [0, 1, 2, 4])
def test_a_chosen_root_gives_its_own_level(electrons, root):
    energies, vectors = solved(*electrons)
    problem = upea.EnergyProblem(casci(vectors[root], electrons, state=root, nroots=root + 1))
    assert problem.true_value() == pytest.approx(energies[root])
    assert not problem.notes


def test_a_run_names_the_setting_and_does_not_ask_for_the_ground_level():
    energies, vectors = solved(1, 1)
    estimate = upea.estimate_energy(casci(vectors[2], wfnsym="B1"), backend="exact", seed=1)
    assert abs(estimate.value - energies[2]) < 4 * estimate.stderr < 0.02
    assert "wfnsym" in str(estimate)
    assert not any("ground level" in text for text in estimate.warnings)


def test_the_solver_s_spin_has_precedence():
    energies, vectors = solved(2, 0)
    problem = upea.EnergyProblem(casci(vectors[0], spin=2))
    assert problem.true_value() == pytest.approx(energies[0])


@pytest.mark.parametrize("more", [{}, {"irrep_nelec": {"B1": 2}}])
def test_a_mean_field_s_own_occupations(more):
    integrals = {"one_body": ONE_BODY, "two_body": TWO_BODY, "electrons": 2}
    level = upea.EnergyProblem(mean_field([0, 2, 0], **more)).true_value()
    assert level == pytest.approx(upea.EnergyProblem(integrals, "001100").true_value())
    plain = upea.EnergyProblem(mean_field([2, 0, 0], **more))
    assert plain.true_value() == pytest.approx(upea.EnergyProblem(integrals, "000011").true_value())
    assert not plain.notes


VECTORS = solved(1, 1)[1]


@pytest.mark.parametrize(
    ("source", "options", "setting"),
    [
        (casci(None, wfnsym="B1"), {}, "wfnsym"),
        (casci(list(VECTORS[:2]), nroots=2), {}, "nroots"),
        (casci(list(VECTORS[:2]), nroots=2, weights=[0.5, 0.5]), {}, "state_average_"),
        (casci(VECTORS[0], ss_value=2, spin_square=lambda *_: (0, 1)), {}, "fix_spin_"),
        (casci(0, state=1), {}, "state_specific_"),
        (casci(VECTORS[1], state=1), {"active_space": (2, 2)}, "state_specific_"),
        (casci(None, mean_field=SimpleNamespace(irrep_nelec={"B1": 2})), {}, "irrep_nelec"),
        (casci(None, mean_field=SimpleNamespace(with_solvent=1)), {}, "with_solvent"),
        (mean_field([[0, 1, 0], [1, 0, 0]]), {}, "mo_occ"),
    ],
)
def test_a_setting_that_is_not_followed_is_named(source, options, setting):
    (note,) = upea.EnergyProblem(source, **options).notes
    assert setting in note


def test_a_solvent_is_refused():
    with pytest.raises(upea.InputError, match="with_solvent"):
        upea.EnergyProblem(mean_field([2, 0, 0], with_solvent=1))

"""The fault-tolerant budget: simulated on real spectra, and compared with other libraries.

This needs PySCF. The comparisons need `openfermion[resources]`, `pennylane` and `qdk`, and are
skipped where those are not installed.
"""

import importlib.util
import math
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy

import upea
from benchmarks.measure import Row, at_most, cold, covers
from upea.classical.centred_integrals import CentredIntegrals
from upea.classical.double_factorisation import DoubleFactorisation
from upea.inputs.hamiltonians import read_content
from upea.resources import schedule
from upea.resources.methods import TRUNCATION_ALLOWANCE

ERROR = 1.6e-3
TRIALS = 20_000
# The error's distribution is tabulated at this many points in each bin.
POINTS_A_BIN = 32


def chain(atoms, spacing):
    return [("H", (0, 0, spacing * place)) for place in range(atoms)]


def water(stretch):
    return [("O", (0, 0, 0)), *(("H", (0, y * 0.757 * stretch, 0.587 * stretch)) for y in (1, -1))]


def nitrogen(bond):
    return f"N 0 0 0; N 0 0 {bond}"


# name: (atoms in Å, active space, further arguments of PySCF's molecule). The basis is STO-3G.
MOLECULES = {
    "H2 at 0.74 Å, 6-31G": (chain(2, 0.74), None, {"basis": "6-31g"}),
    "LiH": ("Li 0 0 0; H 0 0 1.6", None, {}),
    "H2O": (water(1), None, {}),
    "BeH2": ("Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", None, {}),
    "NH2": ("N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", None, {"spin": 1}),
    "N2 at 1.1 Å, 6 orbitals": (nitrogen(1.1), (6, 6), {"basis": "cc-pvdz"}),
    "H4 at 1.5 Å": (chain(4, 1.5), None, {}),
    "N2 at 1.5 Å, 6 orbitals": (nitrogen(1.5), (6, 6), {"basis": "cc-pvdz"}),
    "H6 at 1.5 Å": (chain(6, 1.5), None, {}),
    "H2 at 2.5 Å": (chain(2, 2.5), None, {}),
    "H2O, twice as large": (water(2), None, {}),
    "LiH at 3.5 Å": ("Li 0 0 0; H 0 0 3.5", None, {}),
    "N2 at 1.9 Å, 6 orbitals": (nitrogen(1.9), (6, 6), {"basis": "cc-pvdz"}),
    "H6 at 2 Å": (chain(6, 2.0), None, {}),
}
# These played no part in setting the allowance for truncation.
OTHER_MOLECULES = [
    ("F 0 0 0; H 0 0 0.92", None, {}),
    ("B 0 0 0; H 0 0 1.23", None, {}),
    ("O 0 0 0; H 0 0 0.97", None, {"spin": 1, "symmetry": False}),
    ("O 0 0 0; O 0 0 1.21", (8, 6), {"spin": 2, "basis": "cc-pvdz"}),
    ("C 0 0 0; O 0 0 1.13", (6, 7), {"basis": "6-31g", "symmetry": False}),
    ("F 0 0 0; F 0 0 2.2", (10, 6), {"basis": "cc-pvdz"}),
    ("C 0 0 0; H 0 0.86 0.7; H 0 -0.86 0.7", None, {}),
    (chain(2, 1.4), None, {"basis": "cc-pvdz"}),
]


def integrals_of(atoms, space, more):
    """Return a molecule as upea's dict of integrals, in its Hartree-Fock orbitals."""
    from pyscf import ao2mo, gto, mcscf

    molecule = gto.M(atom=atoms, verbose=0, **{"basis": "sto-3g", "symmetry": True} | more)
    electrons, orbitals = space or (molecule.nelectron, molecule.nao)
    casci = mcscf.CASCI(molecule.RHF().run(), orbitals, electrons)
    one_body, constant = casci.get_h1eff()
    return {
        "one_body": one_body,
        "two_body": ao2mo.restore(1, casci.get_h2eff(), orbitals),
        "constant": constant,
        "electrons": electrons,
        "spin": molecule.spin,
    }


def centred(source):
    return CentredIntegrals.of(read_content(source, [], None).integrals)


def discarded_norm(row):
    return row.truncation_error / TRUNCATION_ALLOWANCE


def multiplied_out(factorisation):
    vectors = factorisation.eigenvectors
    factors = vectors * factorisation.eigenvalues[:, None] @ vectors.mT
    two_body = np.tensordot(factors.T * factorisation.signs, factors, 1)
    return CentredIntegrals(factorisation.constant, factorisation.one_body, two_body, 0)


def alias_sampled(values, bits):
    """Return the signed probabilities that alias sampling with that many bits gives the values."""
    units = len(values) * 2**bits
    exact = np.abs(values) / np.abs(values).sum() * units
    whole = np.floor(exact)
    whole[np.argsort(whole - exact)[: round(units - whole.sum())]] += 1
    return np.sign(values) * whole / units


def with_rounded_angles(vectors, bits):
    """Return the unit vectors, in columns, as Givens rotations of that many bits make them."""
    lengths_below = np.sqrt(np.cumsum(vectors[::-1] ** 2, axis=0))[::-1][1:]
    lengths_below[-1:] = vectors[1:][-1:]  # the last angle also holds the last sign
    spacing = 2 * np.pi / 2**bits
    angles = spacing * np.rint(np.arctan2(lengths_below, vectors[:-1]) / spacing)
    ones = np.ones((1, vectors.shape[1]))
    return np.vstack([ones, np.cumprod(np.sin(angles), axis=0)]) * np.vstack([np.cos(angles), ones])


def encoded(source, row):
    """Return the Hamiltonian that a row's walk encodes: shifted, truncated, and with all rounding.

    It is centre + w₀·A₀ + Σ ±w·(2A² - 1), where each A is a one-body operator of norm at most 1.
    """
    factorisation = DoubleFactorisation.of(centred(source))
    if "shifted" in row.method:
        factorisation = factorisation.shifted(source["electrons"])
    factorisation = factorisation.truncated(discarded_norm(row) * (1 + 1e-12))
    kept = factorisation.ranks > 0

    def operator(values, vectors):
        values, vectors = values[values != 0], vectors[:, values != 0]
        vectors = with_rounded_angles(vectors, row.rotation_bits)
        return vectors * alias_sampled(values, row.coefficient_bits) @ vectors.T

    one_body = np.linalg.eigh(factorisation.one_body)
    squares = (factorisation.signs * factorisation.factor_norms**2 / 4)[kept]
    weights = np.append(np.abs(one_body.eigenvalues).sum(), squares)
    first, *others = row.one_norm * alias_sampled(weights, row.coefficient_bits)
    pairs = zip(factorisation.eigenvalues[kept], factorisation.eigenvectors[kept], strict=True)
    factors = np.array([operator(*pair) for pair in pairs])
    two_body = 4 * np.tensordot(factors.T * others, factors, 1)
    return CentredIntegrals(row.centre - sum(others), first * operator(*one_body), two_body, 0)


def spectrum(integrals, source):
    """Return the levels by PySCF's full configuration interaction, and Hartree-Fock's weights."""
    from pyscf import fci

    plain, orbitals = integrals.integrals(), integrals.orbitals
    up = (source["electrons"] + source["spin"]) // 2
    electrons = up, source["electrons"] - up
    one_body, two_body = plain.one_body[0], plain.two_body[0, 0]
    addresses, matrix = fci.direct_spin1.pspace(one_body, two_body, orbitals, electrons, np=10**6)
    energies, vectors = np.linalg.eigh(matrix)
    return energies + plain.constant, vectors[np.argmin(addresses)] ** 2


def least_energies(energies, weights, row, window, repeats, rng, trials=TRIALS):
    """Simulate the protocol: the least of `repeats` energies from a register with that window.

    With a random offset, a run's error has the squared Fourier transform of the window as density.
    """
    points = POINTS_A_BIN * len(window)
    density = np.fft.fftshift(np.abs(scipy.fft.fft(window, scipy.fft.next_fast_len(points))) ** 2)
    turns = np.fft.fftshift(np.fft.fftfreq(len(density)))
    cumulative = (density.cumsum() - density / 2) / density.sum()
    errors = np.interp(rng.random((trials, repeats)), cumulative, turns)
    levels = rng.choice(energies, errors.shape, p=weights / weights.sum())
    angles = np.arccos(np.clip((levels - row.centre) / row.one_norm, -1, 1)) + 2 * np.pi * errors
    return (row.centre + row.one_norm * np.cos(angles)).min(axis=1)


def fewest_steps(energies, weights, row, confidence):
    """Return the fewest total steps that would do, if the whole spectrum were known.

    Any Kaiser window and any number of repeats may be used, and phase estimation has all the
    error to itself.
    """

    def angle(energy):
        return np.arccos(np.clip((energy - row.centre) / row.one_norm, -1, 1))

    angles, weights = angle(energies[weights > 1e-9]), weights[weights > 1e-9]
    best = math.inf
    for beta in np.arange(0.5, 6, 0.1):
        tails = schedule.kaiser_tails(beta)

        def chance_above(energy, steps, tails=tails):
            """The energy is higher if the angle is smaller, or has passed the mirror image."""
            bins = np.array([angle(energy) - angles, angles + angle(energy) - 2 * np.pi])
            bins *= steps / np.pi
            beyond = np.interp(np.abs(bins), schedule._DISTANCES, tails, right=0)
            return np.where(bins > 0, 1 - beyond, beyond).sum(axis=0) @ weights

        for repeats in range(1, row.repeats + 3):

            def margin(steps, repeats=repeats, chance_above=chance_above):
                low, high = (chance_above(energies[0] + x, steps) for x in (-ERROR, ERROR))
                return low**repeats - high**repeats - confidence

            if margin(4 * row.steps) > 0:
                best = min(
                    best, repeats * scipy.optimize.brentq(margin, 1, 4 * row.steps, xtol=0.5)
                )
    return best


def simulated_rows():
    rng, shifts = np.random.default_rng(0), []
    cases = [(name, name, 0.95) for name in MOLECULES]
    cases += [("H2O, its exact ground state", "H2O", 0.95), ("H6 at 2 Å, 99%", "H6 at 2 Å", 0.99)]
    for title, name, confidence in cases:
        source = integrals_of(*MOLECULES[name])
        energies, weights = spectrum(centred(source), source)
        is_exact = "exact" in title
        weights = np.eye(1, len(weights))[0] if is_exact else weights
        overlap = math.floor(100 * weights[0]) / 100
        budget = upea.estimate_resources(
            source, error=ERROR, confidence=confidence, overlap=overlap
        )
        row = next(budget.table.itertuples())
        walk_energies, walk_weights = spectrum(encoded(source, row), source)
        walk = walk_energies, weights if is_exact else walk_weights, row
        allowed = row.truncation_error + row.coefficient_error + row.rotation_error
        shifts.append(abs(walk_energies[0] - energies[0]) / allowed)

        found = least_energies(
            *walk, np.kaiser(2 * row.steps, budget.kaiser_beta), row.repeats, rng
        )
        title += f" (overlap {overlap:g}, {row.repeats} runs, slope {row.slope:.2f})"
        yield covers(f"{title}: within the error", abs(found - energies[0]) <= ERROR, confidence)
        ratio = row.total_steps / fewest_steps(energies, weights, row, confidence)
        yield at_most(f"{title}: steps over the least", ratio, 1.5, "{:.2f}")
        size = 2 * math.ceil(math.pi * row.one_norm / (2 * ERROR))
        usual = least_energies(*walk, np.sin(np.pi * np.arange(1, size + 1) / (size + 1)), 1, rng)
        hits = np.mean(abs(usual - energies[0]) <= ERROR)
        yield Row(f"{title}: within the error on the usual budget", f"{hits:.1%}")
    yield at_most("Largest shift by the encoding, over its allowance", max(shifts), 1, "{:.2f}")


def truncation_rows(name, molecules):
    """Small molecules are hardly truncated for chemical accuracy, so truncate them far more."""
    ratios = []
    for molecule in molecules:
        source = integrals_of(*molecule)
        exact = spectrum(centred(source), source)[0][0]
        whole = DoubleFactorisation.of(centred(source)).shifted(source["electrons"])
        for norm in (1e-4, 1e-3, 3e-3, 1e-2, 3e-2):
            truncated = whole.truncated(norm)
            if truncated.discarded_norm > 1e-6:
                shift = spectrum(multiplied_out(truncated), source)[0][0] - exact
                ratios.append(abs(shift) / truncated.discarded_norm / TRUNCATION_ALLOWANCE)
    figure = f"{len(ratios)} coarser truncations of {name}: shift over its allowance"
    yield at_most(f"{figure}, the largest", max(ratios), 1, "{:.2f}")
    yield Row(f"{figure}, the median", f"{np.median(ratios):.2f}")


def ccsd_energy(integrals, electrons):
    """Return the CCSD energy of integrals whose first orbitals are about Hartree-Fock's."""
    from pyscf import ao2mo, gto

    plain, size = integrals.integrals(), integrals.orbitals
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.incore_anyway = electrons, True
    field = molecule.RHF()
    field.get_hcore, field.get_ovlp = lambda *_: plain.one_body[0], lambda *_: np.eye(size)
    field._eri = ao2mo.restore(8, plain.two_body[0, 0], size)
    field.run(np.diag(2.0 * (np.arange(size) < electrons // 2)), conv_tol=1e-11)
    return field.CCSD().run(conv_tol=1e-9).e_tot + plain.constant


def nitrogen_rows(source):
    """Check the encoding's errors on a molecule that is too large to diagonalise."""
    table = upea.estimate_resources(source, error=ERROR).table
    shifted = next(table.itertuples())
    constant = shifted.steps * shifted.phase_estimation_error / shifted.one_norm
    yield at_most("N2, 26 orbitals: steps times their error over λ", constant, 2.6, "{:.2f}")
    yield at_most("The same with a slope of 1", constant / shifted.slope, 2.6, "{:.2f}")
    # The shift upsets the orbital energies that CCSD iterates with, so only the errors are added.
    whole, walk = centred(source), encoded(source, shifted)
    ideal = multiplied_out(DoubleFactorisation.of(whole).shifted(source["electrons"]))
    parts = ("constant", "one_body", "two_body")
    changed = (getattr(whole, x) + getattr(walk, x) - getattr(ideal, x) for x in parts)
    exact = ccsd_energy(whole, source["electrons"])
    shift = abs(ccsd_energy(CentredIntegrals(*changed, 0), source["electrons"]) - exact)
    allowed = shifted.truncation_error + shifted.coefficient_error + shifted.rotation_error
    figure = "N2: CCSD's shift by the encoding, over its allowance"
    yield at_most(figure, shift / allowed, 1, "{:.2f}")


def openfermion_cost(source, row, rmse):
    """Return OpenFermion's λ, Toffolis a step, Toffolis and qubits, at the row's own accuracy.

    It gets the row's bits, and the threshold at which its truncation loses as much as the row's.
    """
    from openfermion.resource_estimates import df
    from openfermion.resource_estimates.molecule import cas_to_pyscf

    sizes = np.abs(DoubleFactorisation.of(centred(source)).eigenvalues)

    def excess_loss(exponent):
        kept = sizes * (sizes * sizes.sum(axis=1, keepdims=True) > 10**exponent)
        loss = np.sum((sizes**2).sum(axis=1) ** 2 - (kept**2).sum(axis=1) ** 2)
        return loss - discarded_norm(row) ** 2

    threshold = 10 ** scipy.optimize.bisect(excess_loss, -14, 0, xtol=1e-3)
    _, factors, rank, eigenvectors = df.factorize(source["two_body"], threshold)
    pairs = source["electrons"] // 2
    _, field = cas_to_pyscf(source["one_body"], source["two_body"], 0.0, pairs, pairs)
    one_norm, qubits = df.compute_lambda(field, factors), 2 * len(source["one_body"])
    bits = row.coefficient_bits, row.rotation_bits
    return one_norm, *df.compute_cost(qubits, one_norm, rmse, rank, eigenvectors, *bits, 20000)


def peer_rows(name, source):
    rmse = 1e-3
    shifted, plain = list(upea.estimate_resources(source, error=rmse).table.itertuples())[:2]
    # The libraries size one run with the sine window for an RMSE, and take the slope to be 1.
    steps = math.pi * shifted.one_norm / (2 * shifted.phase_estimation_error)
    peers = {"OpenFermion": openfermion_cost(source, plain, rmse)}
    if name.startswith("N2"):
        from pennylane.estimator import DoubleFactorization

        arrays = source["one_body"], source["two_body"]
        found = DoubleFactorization(*arrays, error=rmse, chemist_notation=True)
        per_step = found.gates / found.estimation_cost(found.lamb, rmse)
        peers["PennyLane's defaults"] = found.lamb, per_step, found.gates, found.qubits
    for peer, (one_norm, per_step, toffolis, qubits) in peers.items():
        case = f"{name}, against {peer}"
        difference = abs(plain.one_norm / one_norm - 1)
        yield at_most(f"{case}: difference in λ, unshifted", difference, 0.05, "{:.2%}")
        difference = abs(plain.toffolis_per_step / per_step - 1)
        if peer == "OpenFermion":
            yield at_most(f"{case}: difference in a step's cost", difference, 0.05, "{:.2%}")
        else:  # its defaults round to fewer bits, and truncate less
            yield Row(
                f"{case}: a step's cost over theirs", f"{plain.toffolis_per_step / per_step:.3f}"
            )
        yield Row(f"{case}: qubits over theirs", f"{plain.logical_qubits / qubits:.3f}")
        ratio = steps * shifted.toffolis_per_step / toffolis
        figure = f"{case}: Toffolis over theirs at equal RMSE, shifted"
        yield at_most(figure, ratio, 0.35) if name.startswith("N2") else Row(figure, f"{ratio:.3f}")
        yield Row(f"{figure}, with the slope", f"{ratio * shifted.slope:.3f}")


def femoco():
    """Return Reiher's 54 orbitals of the FeMo cofactor, which OpenFermion ships."""
    import h5py
    from openfermion import resource_estimates

    with h5py.File(Path(resource_estimates.__file__).parent / "integrals/eri_reiher.h5") as file:
        return {"one_body": file["h0"][()], "two_body": file["eri"][()], "electrons": 54}


def size_rows(source):
    from pyscf import ao2mo
    from pyscf.tools import fcidump

    with tempfile.TemporaryDirectory() as folder:
        path, packed = Path(folder, "large.fcidump"), ao2mo.restore(4, source["two_body"], 54)
        fcidump.from_integrals(path, source["one_body"], packed, 54, source["electrons"], tol=0)
        elapsed, peak = cold("-m", "upea", "resources", path, "--error", ERROR)
        case = f"FeMoco from an FCIDUMP file of {path.stat().st_size / 1e6:.0f} MB"
    yield at_most(f"{case}: seconds", elapsed, 60, "{:.1f}")
    yield at_most(f"{case}: megabytes", peak, 2000, "{:.0f}")


def refusal_rows(source):
    rounded = source | {name: source[name].round(6) for name in ("one_body", "two_body")}
    cases = {
        "An overlap of 0": (source, {"error": ERROR, "overlap": 0}),
        "An error of 1e-6 from 6 decimals": (rounded, {"error": 1e-6}),
        "65 orbitals": ("&FCI NORB=65, NELEC=2 &END\n1.0 1 1 0 0\n", {"error": ERROR}),
    }
    for name, (hamiltonian, options) in cases.items():
        start, elapsed = time.perf_counter(), math.inf
        try:
            upea.estimate_resources(hamiltonian, **options)
        except upea.InputError:
            elapsed = time.perf_counter() - start
        yield at_most(f"{name}: seconds to refuse", elapsed, 1, "{:.2f}")


def trotter_rows():
    """The dry run's T gates for each call of U and each Pauli term, as the active space grows."""
    counts = []
    for orbitals in (8, 10, 12, 14, 26):
        source = integrals_of(
            nitrogen(1.1), (10, orbitals), {"basis": "cc-pvdz", "symmetry": False}
        )
        start = time.process_time()
        problem = upea.EnergyProblem(source)
        preview = upea.Experiment(problem, precision=1e-3, seed=1).preview(t_count=True)
        elapsed = time.process_time() - start
        counts.append(preview.t_count / preview.cost.unitary_calls / centred(source).paulis.terms)
        yield Row(f"N2, {orbitals} orbitals: T gates in a shot", f"{preview.t_count:.2g}")
    yield at_most("Spread of the T gates for a call and a term", max(counts) / min(counts), 2)
    yield at_most("N2, 26 orbitals: processor seconds of the dry run", elapsed, 20, "{:.1f}")


def rows():
    if not importlib.util.find_spec("pyscf"):
        return
    source = integrals_of(nitrogen(1.1), (10, 26), {"basis": "cc-pvdz"})
    yield from simulated_rows()
    yield from truncation_rows("those molecules", MOLECULES.values())
    yield from truncation_rows("other molecules", OTHER_MOLECULES)
    yield from nitrogen_rows(source)
    yield from refusal_rows(source)
    yield from trotter_rows()
    if all(map(importlib.util.find_spec, ("openfermion", "jax", "pennylane"))):
        yield from peer_rows("N2, 26 orbitals", source)
        yield from peer_rows("FeMoco", femoco())
        yield from size_rows(femoco())
    if importlib.util.find_spec("qdk"):
        from qdk.estimator import LogicalCounts

        counts = upea.estimate_resources(source, error=ERROR).logical_counts
        qubits = LogicalCounts(counts).estimate()["physicalCounts"]["physicalQubits"]
        yield Row("N2: physical qubits by Microsoft's estimator, at its defaults", f"{qubits:,}")

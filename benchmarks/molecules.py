"""Energies on a device model, given only the problem, the backend and the shots."""

import itertools
from functools import cache

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import upea
from benchmarks import devices, systems
from benchmarks.measure import CIRCUITS, Row, at_most, covers, repeat, rms, score, slower


def ising(sites, field=2):
    bonds = [("ZZ", [i, i + 1], -1) for i in range(sites - 1)]
    return SparsePauliOp.from_sparse_list(bonds + [("X", [i], -field) for i in range(sites)], sites)


def molecule(name, **more):
    return lambda: upea.EnergyProblem(CIRCUITS / f"{name}.fcidump", **more)


# name: (problem, shots, runs, the most RMSE)
CASES = {
    "H2, 0.74 Å": (molecule("h2_curve/0.74"), 4096, 100, 5e-4),
    "H2, 1.5 Å": (molecule("h2_curve/1.50"), 4096, 100, 5e-4),
    "H2, 2.5 Å": (molecule("h2_curve/2.50"), 4096, 100, 1.2e-3),
    "HeH⁺": (molecule("heh_plus"), 2**16, 40, 1.6e-3),
    "LiH, two orbitals": (molecule("lih", active_space=(2, [1, 5])), 2**16, 40, 1.6e-3),
    "H3⁺": (molecule("h3_plus"), 2**16, 20, 5e-3),
    "Ising, 6 sites": (lambda: upea.EnergyProblem(ising(6), "++++++"), 2**14, 20, 0.015),
    "H4": (molecule("h4"), 2**16, 6, None),
    "Heisenberg, 8 sites": (
        lambda: upea.EnergyProblem(systems.heisenberg(8), systems.neel(8)),
        2**14,
        6,
        None,
    ),
}


@cache
def prepared(name):
    """Return the problem, and the levels that its state overlaps, the ground level first."""
    problem = CASES[name][0]()
    exact = problem.exact_evolution()
    (phases, weights), quantity = exact.spectrum(2**11), exact.quantity
    return problem, np.sort(quantity.shift + quantity.scale * phases[weights > 1e-4])


def trial(rng, name, backend):
    problem, levels = prepared(name)
    experiment = upea.Experiment(problem, backend=backend, shots=CASES[name][1], seed=rng)
    estimate = upea.analyze(experiment.run())
    # Where the ground level is not the heaviest, the value is judged by the level nearest to it.
    truth = levels[0] if CASES[name][3] else levels[np.abs(levels - estimate.value).argmin()]
    gates = estimate.cost.two_qubit_gates
    return *score(estimate, truth)[:3], np.ptp(estimate.interval) / 2, gates


def rows():
    for backend, share in (("realistic_kingston", 1), ("realistic_fez", 2)):
        all_hits = []
        for name, (_, _, runs, limit) in CASES.items():
            if limit is None and share > 1:
                continue
            errors, hits, warned, widths, gates = repeat(trial, runs // share, name, backend)
            title = f"{name} on {backend}, {runs // share} runs"
            detail = (
                f", bias {errors.mean():.1e}, covers {hits.mean():.0%}, warns {warned.mean():.0%}"
            )
            detail += f", half-width {np.median(widths):.2e}, {np.median(gates):.0f} CZ"
            if limit is None:
                safe = bool(np.all(hits + warned))
                yield Row(f"{title}: RMSE", f"{rms(errors):.2e}{detail}", "warns or covers", safe)
                continue
            all_hits.append(hits)
            row = at_most(f"{title}: RMSE", rms(errors), limit, "{:.2e}", detail)
            yield (
                row._replace(met=row.met and np.median(widths) <= 3 * limit)
                if share == 1
                else Row(*row[:2])
            )
        yield covers(f"All rows on {backend}: coverage", np.concatenate(all_hits), 0.92)
    seeds = itertools.count()

    def run(problem):
        return upea.analyze(
            upea.Experiment(problem, backend="realistic_kingston", seed=next(seeds)).run()
        )

    bell = devices.bell(np.random.default_rng(0))[0]
    yield slower(
        "H2 over a two-qubit phase", lambda: run(CASES["H2, 0.74 Å"][0]()), lambda: run(bell), 5
    )

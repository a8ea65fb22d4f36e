"""The one-ancilla ladder: its error, its levels, its rivals and its speed."""

import time

import numpy as np
from qiskit.circuit.library import PhaseGate

import upea
from benchmarks import devices
from benchmarks.measure import (
    Row,
    at_least,
    at_most,
    covers,
    random_phases,
    repeat,
    rms,
    rms_ratio,
    score,
    z_score,
)
from upea.inference import circular_distance
from upea.studies.methods import RIVALS, RivalExperiment

DEPTH, CALLS = 16, 16_000
WEIGHTS = np.array([0.6, 0.3, 0.1])
PHASE_RIVALS = {"kitaev": "Kitaev's method", "rpe": "robust phase estimation", "qmegs": "QMEGS"}


def mixture(rng, weights, depth):
    """Return levels at least 3/depth apart, and the problem that has them."""
    gaps = 3 / depth + rng.dirichlet(np.ones(len(weights))) * (1 - 3 / depth * len(weights))
    phases = (rng.random() + gaps.cumsum()) % 1
    unitary = np.diag(np.exp(2j * np.pi * np.resize(phases, 4)))
    return phases, upea.PhaseProblem(
        unitary, np.sqrt(np.append(weights, np.zeros(4 - len(weights))))
    )


def ours(problem, rng, **options):
    return upea.analyze(
        upea.Experiment(problem, ladder=True, backend="exact", seed=rng, **options).run()
    )


def against_rivals(rng, weights):
    phases, problem = mixture(rng, weights, DEPTH)
    options = {"depth": DEPTH, "calls": CALLS}
    values = [ours(problem, rng, **options).value]
    for rival in map(RIVALS.get, PHASE_RIVALS):
        planned = RivalExperiment(rival, problem, ladder=True, backend="exact", seed=rng, **options)
        values.append(rival.value(planned.run()))
    return circular_distance(values, phases[0])


def three_levels(rng, depth, shots):
    phases, problem = mixture(rng, WEIGHTS, depth)
    found = ours(problem, rng, depth=depth, shots=shots).components
    held = [
        any(
            abs(circular_distance(x.value, phase)) <= np.ptp(x.interval) / 2 < 1 / depth
            for x in found
        )
        for phase in phases
    ]
    return *held, len(found) == 3


def few_shots(rng, phase, fixed):
    experiment = upea.Experiment(
        upea.PhaseProblem(PhaseGate(2 * np.pi * phase), "1"),
        ladder=True,
        depth=2,
        shots=30,
        backend="exact",
        seed=rng,
    )
    if not fixed:
        return score(upea.analyze(experiment.run()), phase)[:2]
    powers, offsets = experiment.plan.settings.power, np.arange(30) % 2 / 4
    zeros = rng.binomial(1, np.cos(np.pi * (powers * phase + offsets)) ** 2)
    return score(
        upea.analyze({"powers": powers, "offsets": offsets, "shots": 1, "zeros": zeros}), phase
    )[:2]


def fit_share(make):
    """Return the median time of a fit over that of its run on a fake device."""
    shares = []
    for seed in range(7):
        problem, start = make(np.random.default_rng(seed))[0], time.perf_counter()
        record = upea.Experiment(problem, ladder=True, backend="fake_kingston", seed=seed).run()
        middle = time.perf_counter()
        upea.analyze(record)
        shares.append((time.perf_counter() - middle) / (middle - start))
    return np.median(shares)


def rival_rows():
    for weights in ([1.0], [0.8, 0.2]):
        own, *others = repeat(against_rivals, 500, np.array(weights))
        for name, theirs in zip(PHASE_RIVALS.values(), others, strict=True):
            ratio, stderr = rms_ratio(own, theirs)
            title = f"{len(weights)} level(s): RMSE over that of {name}"
            yield at_most(title, ratio, 1, detail=f" ± {stderr:.2f}")


def rows():
    found = random_phases(2000, ladder=True, depth=DEPTH, calls=CALLS, backend="exact")
    bound = 1 / (2 * np.pi * np.sqrt(DEPTH * CALLS))
    yield at_most("Depth 16, 16,000 calls: RMSE over the bound", rms(found.errors) / bound, 1.25)
    yield covers("Its coverage", found.hits, 0.93)
    yield Row(
        "Runs that warn; with a false level",
        f"{found.warned.mean():.1%}; {np.mean(found.levels > 1):.1%}",
    )
    for fixed in (False, True):
        runs = [repeat(few_shots, 300, phase, fixed) for phase in (np.arange(20) + 0.3) / 20]
        worst = max(z_score(errors) for errors, _ in runs)
        name = f"30 shots, 20 phases, {'fixed' if fixed else 'random'} offsets: largest z of a bias"
        yield (at_least if fixed else at_most)(
            name, worst, 3.5, detail=f", covers {np.mean([x[1] for x in runs]):.1%}"
        )
    for depth, shots in ((16, 4096), (16, 8192), (64, 8192)):
        *held, exactly = repeat(three_levels, 300, depth, shots)
        for weight, hits in zip(WEIGHTS, held, strict=True):
            yield covers(
                f"Three levels at depth {depth}, {shots:,} shots: that of weight {weight}",
                hits,
                0.9,
            )
        yield Row("Exactly three are listed", f"{exactly.mean():.1%}")
    yield from rival_rows()
    for make, all_bits in ((devices.bell, (4, 5)), (devices.generic, (4, 5))):
        errors, hits, _, _ = repeat(devices.trial, 200, make, {"ladder": True, "bits": None})
        register = {n: rms(repeat(devices.trial, 50, make, {"bits": n})[0]) for n in all_bits}
        detail = (
            f" ({rms(errors):.1e} against "
            + ", ".join(f"{x:.1e} at {n} bits" for n, x in register.items())
            + ")"
        )
        yield at_most(
            f"{make.__name__}: RMSE over the best register's",
            rms(errors) / min(register.values()),
            0.8,
            detail=detail,
        )
        yield covers(f"{make.__name__}: coverage", hits, 0.92)
        yield at_most(f"{make.__name__}: the fit's time over the run's", fit_share(make), 0.1)

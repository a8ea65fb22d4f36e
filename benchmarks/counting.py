"""Counts and amplitudes without noise."""

import time

import numpy as np

import upea
from benchmarks.measure import (
    CIRCUITS,
    PUBLIC_DATA,
    Row,
    amplitudes,
    at_least,
    at_most,
    rms,
    z_score,
)
from upea import inference

FRACTIONS = (0, 0.002, 0.01, 0.03, 0.1, 0.25, 0.5, 0.97, 1)


def draw(fractions, shots, trials, window="uniform", one_sign=False):
    rng = np.random.default_rng([shots, int(1e6 * np.mean(fractions))])
    signs = rng.choice([1, -1], (trials, 1 if one_sign else shots)) * np.ones(shots)
    phases = np.arcsin(np.sqrt(fractions)).reshape(-1, 1) / np.pi
    return inference.sample_estimates(signs * phases, 4, window=window, seed=rng)


def moment(fractions, shots, trials=2**17):
    return inference.moment_fraction(draw(fractions, shots, trials, "sine"), 4, window="sine")


def residual(figure, errors):
    shares = [abs(each.mean()) / rms(each) for each in errors]
    detail = f" ± {len(errors[0]) ** -0.5:.1%}, at m = {FRACTIONS[np.argmax(shares)]}"
    return at_most(figure, max(shares), 0.05, "{:.1%}", detail)


def rows():
    at_zero = np.sin(np.pi * inference.mle_phase(draw(0, 3, 2**22), 4)) ** 2
    ours, theirs = at_zero.std() / 2**11, at_zero.std() / 2**8
    yield Row(
        "b at R = 3",
        f"{at_zero.mean():.5f} ± {ours:.5f}; upea uses {inference.counting_bias(4, 3):.5f}",
        f"the paper's 0.004775 ± {theirs:.5f}",
        abs(inference.counting_bias(4, 3) - 0.004775) < 2 * np.hypot(ours, theirs),
    )
    worst = max(z_score(moment(m, shots) - m) for m in FRACTIONS for shots in (1, 2, 3))
    yield at_most("Largest bias at R = 1, 2, 3, in standard errors (sampled)", worst, 4, "{:.1f}")
    errors = [inference.mixture_fraction(draw(m, 16, 2**15), 4) - m for m in FRACTIONS]
    yield residual("Largest bias over RMSE at R = 16 (sampled)", errors)
    for shots, runs in ((1, 1500), (2, 1500), (3, 1500), (16, 1500), (256, 6000)):
        found = [amplitudes(runs, m, shots=shots, backend="exact") for m in FRACTIONS]
        if shots == 256:
            yield residual("The same at R = 256 (exact)", [each.errors for each in found])
        rates = [each.hits.mean() for each in found]
        detail = (
            f" at m = {FRACTIONS[np.argmin(rates)]}, of {runs:,} runs; mean {np.mean(rates):.1%}"
        )
        yield at_least(f"Least coverage at R = {shots} (exact)", min(rates), 0.93, "{:.1%}", detail)

    yield at_most("MAE at m = 1/4, R = 3 (sampled)", np.abs(moment(0.25, 3) - 0.25).mean(), 0.037)
    for name, one_sign in (("chained rounds", True), ("separate shots", False)):
        found = inference.paper_fraction(draw(0.25, 3, 2**17, one_sign=one_sign), 4)
        yield Row(f"The paper's estimator there, on {name}", f"{np.abs(found - 0.25).mean():.3g}")
    uniform = np.random.default_rng(0).random(2**18)
    product = 17 * rms(moment(uniform, 1, len(uniform)) - uniform)
    yield at_most("One shot, m uniform: RMSE × 17 calls (sampled)", product, 1.35)

    start = time.perf_counter()
    found = upea.count(CIRCUITS / "sat8.cnf", bits=5, seed=0).nearest_integer
    elapsed = time.perf_counter() - start
    yield Row("8-variable 3-SAT, 5 bits", f"{found}, in {elapsed:.1f} s", "19", found == 19)
    if PUBLIC_DATA.exists():
        names, options = ("uf20-01", "uf20-02", "uf20-03", "quinn"), {"bits": 14, "seed": 0}
        found = [
            upea.count(PUBLIC_DATA / f"{name}.cnf", backend="exact", **options).nearest_integer
            for name in names
        ]
        truths = [8, 29, 1, 9]
        yield Row(f"{', '.join(names)}, 14 bits (exact)", str(found), str(truths), found == truths)

"""Phases without noise."""

import numpy as np

from benchmarks.measure import Row, at_least, at_most, covers, random_phases, rms, z_score
from upea.inference import circular_distance, cramer_rao_bound, mle_phase, sample_estimates


def errors_of(phases, shots, method):
    estimates = sample_estimates(np.repeat(phases[:, None], shots, 1), 4, method=method, seed=shots)
    return circular_distance(mle_phase(estimates, 4), phases)


def rows():
    runs = random_phases(4000)
    ratio = rms(runs.errors) / cramer_rao_bound(4, 4096)
    yield at_most("RMSE over the Cramér-Rao bound", ratio, 1.1, detail=f" ({rms(runs.errors):.2e})")
    yield at_most("Bias, in standard errors", z_score(runs.errors), 4, "{:.1f}")
    row = covers("Coverage", runs.hits, 0.93)
    yield row._replace(target="93 to 97%", met=0.93 <= runs.hits.mean() <= 0.97)
    yield at_most("Runs that warn", runs.warned.mean(), 0.02, "{:.1%}")
    yield at_most("Runs with a false second level", np.mean(runs.levels > 1), 0.02, "{:.1%}")
    for shots in (1, 3, 16):
        yield covers(f"Coverage, R = {shots}", random_phases(2000, shots=shots).hits, 0.93)

    def biases(method):
        cases = [(phase, shots) for phase in (0.02, 0.3, 0.99) for shots in (1, 2, 3, 16)]
        return [z_score(errors_of(np.full(2**17, phase), shots, method)) for phase, shots in cases]

    title = "Largest bias at R = 1, 2, 3, 16 and φ = 0.02, 0.3, 0.99, in standard errors (sampled)"
    yield at_most(title, max(biases("upea")), 4, "{:.1f}")
    yield at_least("Plain PEA's smallest, on the same test", min(biases("pea")), 4, "{:.0f}")
    phases = np.random.default_rng(0).random(2**18)
    for shots in (1, 3, 4, 8, 16):
        ours, plain = (np.abs(errors_of(phases, shots, method)) for method in ("upea", "pea"))
        text = f"{ours.mean():.5f} ± {ours.std() / 2**9:.5f}; PEA with MLE {plain.mean():.4f}"
        yield Row(f"MAE, R = {shots} (sampled)", text)

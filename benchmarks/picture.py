"""`python -m benchmarks.picture` redraws the README's figure, on the realistic device."""

import numpy as np

from benchmarks import devices
from benchmarks.measure import ROOT, repeat, rms
from upea.inference import cramer_rao_bound
from upea.reports import plots

RUNS = 40
SHOTS = 4 ** np.arange(4, 9)
METHODS = [
    ("textbook PEA, maximum likelihood", {"method": "pea", "estimator": "mle"}, plots.ORANGE, "^"),
    ("upea with no twirl, decoupling or check", devices.OFF, plots.GREEN, "D"),
    ("upea", {}, plots.BLUE, "o"),
]

if __name__ == "__main__":
    figure, (axes,) = plots.offscreen_axes()
    for label, options, colour, marker in METHODS:
        errors = np.array(
            [repeat(devices.trial, RUNS, devices.bell, options | {"shots": n})[0] for n in SHOTS]
        )
        rmse = np.array([rms(row) for row in errors])
        spread = np.square(errors).std(axis=1) / np.sqrt(RUNS) / (2 * rmse)
        axes.errorbar(SHOTS, rmse, spread, color=colour, marker=marker, capsize=2, label=label)
    axes.plot(SHOTS, cramer_rao_bound(3, SHOTS), "k--", linewidth=1, label="limit without noise")
    axes.set(xscale="log", yscale="log", xlabel="shots", ylabel="RMSE (turns)")
    axes.set_title(f"Two qubits, 3 bits, realistic_kingston, {RUNS} runs a point", fontsize=10)
    axes.legend(fontsize=8)
    plots.save_figure(figure, ROOT / "docs" / "error_against_shots.png")

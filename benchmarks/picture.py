"""`python -m benchmarks.picture` redraws the README's figures, on the realistic device."""

import numpy as np
import scipy

import upea
from benchmarks import devices
from benchmarks.measure import CIRCUITS, ROOT, repeat, rms
from upea.inference import cramer_rao_bound
from upea.reports import plots

RUNS = 40
SHOTS = 4 ** np.arange(4, 9)
METHODS = [
    ("textbook PEA, maximum likelihood", {"method": "pea", "estimator": "mle"}, plots.ORANGE, "^"),
    ("upea with no twirl, decoupling or check", devices.OFF, plots.GREEN, "D"),
    ("upea", {}, plots.BLUE, "o"),
]


def hydrogen_curve():
    files = sorted((CIRCUITS / "h2_curve").iterdir())
    lengths = [float(file.stem) for file in files]
    exact = np.array([upea.estimate_energy(x, precision=1e-6, seed=0).lowest.value for x in files])
    found = [
        upea.estimate_energy(file, backend="realistic_kingston", seed=seed).lowest
        for seed, file in enumerate(files)
    ]
    values, reach = np.array([(x.value, np.ptp(x.interval) / 2) for x in found]).T
    figure, (curve, errors) = plots.offscreen_axes(2)
    figure.set_size_inches(8, 3.2)
    fine = np.linspace(lengths[0], lengths[-1], 200)
    curve.plot(fine, scipy.interpolate.CubicSpline(lengths, exact)(fine), "k", lw=1, label="exact")
    curve.errorbar(lengths, values, reach, fmt="o", color=plots.BLUE, label="realistic_kingston")
    errors.axhspan(-1.6, 1.6, color="0.9", label="chemical accuracy")
    errors.errorbar(
        lengths,
        1e3 * (values - exact),
        1e3 * reach,
        fmt="o",
        color=plots.BLUE,
        label="95% interval",
    )
    curve.set(xlabel="bond length of H2 (Å)", ylabel="ground energy (hartree)")
    errors.set(xlabel="bond length of H2 (Å)", ylabel="error (mHa)", ylim=(-2, 2.6))
    curve.legend(fontsize=8)
    errors.legend(fontsize=8, ncols=2, frameon=False)
    plots.save_figure(figure, ROOT / "docs" / "hydrogen_curve.png")


def error_against_shots():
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


if __name__ == "__main__":
    hydrogen_curve()
    error_against_shots()

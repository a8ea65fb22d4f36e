"""`python -m benchmarks.picture` redraws the README's figures, on the realistic device."""

import numpy as np
import scipy

import upea
from benchmarks import ingredients
from benchmarks.measure import CIRCUITS, ROOT, rms, rms_ratio, rms_stderr
from upea.inference import cramer_rao_bound
from upea.reports import plots

RUNS = 100
SHOTS = [256, 1024, 4096, 16384]
UPEA = frozenset(ingredients.INGREDIENTS)
# Each method's label, colour and marker, by its ingredients.
METHODS = {
    frozenset(): ("PEA with no mitigation, maximum likelihood", plots.ORANGE, "^"),
    UPEA - {"offset"}: ("PEA with all of upea's mitigation and its fit", plots.GREEN, "D"),
    UPEA: ("upea: the same, with random offsets", plots.BLUE, "o"),
}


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
    plots.save_figure(figure, ROOT / "docs" / "images" / "hydrogen_curve.png")


def error_against_shots():
    figure, (axes,) = plots.offscreen_axes()
    errors = [ingredients.errors_of(METHODS, "realistic_kingston", shots, RUNS) for shots in SHOTS]
    for method, (label, colour, marker) in METHODS.items():
        rmse, stderr = np.array([(rms(x[method]), rms_stderr(x[method])) for x in errors]).T
        axes.errorbar(SHOTS, rmse, stderr, color=colour, marker=marker, capsize=2, label=label)
        ratios = ("{:.2f} ± {:.2f}".format(*rms_ratio(x[method], x[UPEA])) for x in errors)
        print(f"{label}: RMSE over upea's at {SHOTS} shots is {', '.join(ratios)}")
    bound = cramer_rao_bound(3, np.array(SHOTS))
    axes.plot(SHOTS, bound, "k--", linewidth=1, label="Cramér-Rao bound without noise")
    axes.set(xscale="log", yscale="log", xlabel="shots", ylabel="RMSE (turns)")
    axes.set_xticks(SHOTS, [f"{shots:,}" for shots in SHOTS])
    axes.set_xticks([], minor=True)
    title = f"Two qubits, 3 bits, simulated on realistic_kingston, {RUNS} runs a point"
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8)
    plots.save_figure(figure, ROOT / "docs" / "images" / "error_against_shots.png")


if __name__ == "__main__":
    hydrogen_curve()
    error_against_shots()

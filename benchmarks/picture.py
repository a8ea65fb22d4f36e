"""`python -m benchmarks.picture` redraws the README's figure, from circuits on Aer."""

import numpy as np

from benchmarks.measure import ROOT
from upea.inference import cramer_rao_bound
from upea.reports import plots
from upea.studies import plot_sweep, sweep

if __name__ == "__main__":
    shots = 4 ** np.arange(7)
    figure, (axes,) = plots.offscreen_axes()
    axes.plot(shots, cramer_rao_bound(4, shots), "k--", linewidth=1, label="Cramér-Rao bound")
    plot_sweep(sweep(shots=shots, repeats=300), ax=axes)
    axes.set_title("Random phases, 4 bits, ideal Aer, 300 runs a point", fontsize=10)
    plots.save_figure(figure, ROOT / "docs" / "error_against_shots.png")

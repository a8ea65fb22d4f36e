"""Studies: the paper's figures and claims, and sweeps over methods and noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

from upea.lazy import lazy_names

if TYPE_CHECKING:
    from upea.studies.paper.reproduction import Reproduction, reproduce_paper
    from upea.studies.plots import plot_sweep
    from upea.studies.sweeps.grid import sweep
    from upea.studies.sweeps.study_file import read_study
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "paper.reproduction": "Reproduction reproduce_paper",
            "plots": "plot_sweep",
            "sweeps.study_file": "read_study",
            "sweeps.grid": "sweep",
        },
    )

__all__ = ["Reproduction", "plot_sweep", "read_study", "reproduce_paper", "sweep"]

"""Studies: the paper's figures and claims, and sweeps over methods and noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

from upea.lazy import lazy_names

if TYPE_CHECKING:
    from upea.studies.paper import Reproduction, reproduce_paper
    from upea.studies.plots import plot_sweep
    from upea.studies.study_file import read_study
    from upea.studies.sweeps import sweep
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "paper": "Reproduction reproduce_paper",
            "plots": "plot_sweep",
            "study_file": "read_study",
            "sweeps": "sweep",
        },
    )

__all__ = ["Reproduction", "plot_sweep", "read_study", "reproduce_paper", "sweep"]

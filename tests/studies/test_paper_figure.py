"""One of the paper's figures, at a small size. test_paper.py has them all, with their claims."""

import numpy as np

from tests.support import SIGMAS
from upea.inference import pea_bias
from upea.studies.paper.experiments import FIGURES
from upea.studies.paper.reproduction import _figure_table


def test_the_measured_bias_of_one_shot_is_that_of_the_theory():
    table = _figure_table(FIGURES["2_one_shot"], 4096, np.random.default_rng(0))
    assert set(table.source) == {"theory", "sampled", "aer"}
    measured = table.query("source != 'theory' and quantity == 'bias'")
    pea, upea = (measured[measured.method == method] for method in ("pea", "upea"))
    assert (upea.value.abs() < SIGMAS * upea.stderr).all()
    assert ((pea.value - pea_bias(pea.x, 4)).abs() <= SIGMAS * pea.stderr + 1e-12).all()
    assert (pea.value.abs() > SIGMAS * pea.stderr).any()

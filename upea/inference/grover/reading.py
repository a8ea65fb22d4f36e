"""What a record of Grover powers says."""

from __future__ import annotations

from functools import partial

import numpy as np

from upea.errors import InputError
from upea.inference.components import of_fraction
from upea.inference.curves import mapped
from upea.inference.findings import Reading
from upea.inference.grover.assessment import assess_ladder
from upea.inference.grover.model import LadderModel
from upea.inference.pictures import Fringes, pooled_signal, search_grid
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity


def check(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
    """Refuse an estimator that does not apply."""
    if estimator not in ("auto", "mle"):
        raise InputError(f"a ladder takes the estimator auto or mle, not {estimator}")


def read(record: Record) -> Reading:
    """Fit the good outcomes."""
    found, calls = assess_ladder(record), record.summed_powers
    model = found.model
    return Reading(
        of_fraction(record.quantity, found.fraction),
        "mle" if model.is_ideal else "noise-aware mle",
        "ladder of Grover powers",
        f"depth {record.settings.power.max():,}, {calls:,} calls",
        calls,
        found.goodness,
        partial(_fringes, record.quantity, model),
        found.verified,
        None if model.is_ideal else tuple(model.visibilities(model.rungs.powers).tolist()),
        model.floor,
    )


def _fringes(quantity: Quantity, model: LadderModel, value: float) -> Fringes:
    rungs, seen = model.rungs, model.visibilities(model.rungs.powers)
    angles = np.pi * search_grid(model.angle / np.pi, 0, 0.5, rungs.rates.max())
    chances = (model.floor + seen * (np.sin(x * rungs.rates) ** 2 - model.floor) for x in angles)
    swing = np.sin(model.angle * rungs.rates) ** 2 - model.floor - 0.5 * model.is_ideal
    excess = rungs.good - rungs.shots * (model.floor + 0.5 * model.is_ideal)
    return Fringes(
        mapped(quantity, np.sin(angles) ** 2),
        np.array([rungs.log_likelihood(each) for each in chances]),
        "Grover power",
        *pooled_signal(rungs.powers, excess * swing, rungs.shots * swing**2, seen, 0.25),
    )

"""What a record of Hadamard tests says."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance
from upea.inference.components import of_levels
from upea.inference.curves import mapped
from upea.inference.findings import Reading
from upea.inference.hadamard.assessment import assess_tests, first_level_scan
from upea.inference.hadamard.fitting import Beliefs
from upea.inference.hadamard.model import LOPSIDED, SQUARED, Signal
from upea.inference.pictures import Fringes, pooled_signal, search_grid
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity


def check(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
    """Refuse an estimator that does not apply."""
    if estimator not in ("auto", "mle"):
        raise InputError(f"a ladder takes the estimator auto or mle, not {estimator}")


def read(record: Record) -> Reading:
    """Fit the tests."""
    found, calls = assess_tests(record), record.summed_powers
    signal, ideal = found.signal, found.beliefs.is_ideal
    values = of_levels(record.quantity, found.levels)
    # Other people's times come with no range that the levels must lie in.
    ranged = values.warnings if record.runs[0].powers != "unknown" else ()
    method = "ladder of Hadamard tests"
    if record.protocol.step_errors:
        method += ", extrapolated to a Trotter step of 0"
    return Reading(
        replace(values, warnings=found.warnings + ranged),
        "noise-aware mle" if not ideal else "multi-level mle" if len(found.levels) > 1 else "mle",
        method,
        f"depth {record.settings.power.max():,}, {calls:,} calls",
        calls,
        found.goodness,
        partial(_fringes, record.quantity, signal, found.beliefs),
        visibilities=None if ideal else tuple(_visibilities(signal).tolist()),
        noise_floor=0.0 if ideal else float(1 + signal.channels[0, LOPSIDED]) / 2,
        unresolved_weight=found.unresolved_weight,
        allowance_name="steps and noise" if record.protocol.step_errors else "noise allowance",
    )


def _visibilities(signal: Signal) -> Floats:
    """Under noise the weights add up to 1, and what they lack is lost signal."""
    scale = signal.weights.sum() ** (2 if signal.channels[0, SQUARED] else 1)
    return np.asarray(np.minimum(signal.visibilities * scale, 1))


def _fringes(quantity: Quantity, signal: Signal, beliefs: Beliefs, value: float) -> Fringes:
    tests, best = signal.tests, float(circular_distance(signal.phases[0]))
    best = value if quantity.mapping == "turns" else best
    low = 0.0 if quantity.mapping == "turns" else -0.5
    phases = search_grid(best, low, low + 1, signal.reach)
    seen = (signal.visibilities if beliefs.is_ideal else _visibilities(signal))[tests.point]
    used, lopsided = tests.channel == 0, signal.channels[0, LOPSIDED]
    swing = (signal.terms.contrasts - lopsided) / np.maximum(seen, 1e-9)
    excess = tests.zeros - tests.ones - tests.shots * lopsided
    name = "Trotter steps, as a share of the most" if tests.reversal else "power of U"
    depths = (tests.lengths if tests.reversal else tests.powers)[tests.point]
    matches, weights = excess * swing, tests.shots * swing**2
    return Fringes(
        mapped(quantity, phases),
        first_level_scan(signal, beliefs, phases),
        name,
        *pooled_signal(depths[used], matches[used], weights[used], seen[used], 1.0),
    )

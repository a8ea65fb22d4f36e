"""Other phases that the outcomes allow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.levels import Level
from upea.inference.messages import AMBIGUOUS
from upea.inference.register.checks.evidence import Evidence, Verdict
from upea.inference.register.fitting import fit
from upea.inference.register.model import Model, Sample
from upea.inference.register.selection import rival_phases
from upea.inference.register.turning import shifts_to_one_level, turned_shifts

# A rival within the peak and half its first side lobe is the same level, not an alias.
_ALIAS_BINS = 1.5
# These find an interval's end to 1/32 of a bin.
_BISECTIONS = 5
# A detuning of 15 kHz, large but not rare, makes a quarter turn in about this time.
_LONG_WAIT_SECONDS = 15e-6
TURNED = (
    "A counting qubit disagrees with the others, as if a coherent error had turned it. The fit may "
    "have taken an alias, so the interval spans those. Run with twirl and decouple on."
)
LONG_WAIT = (
    "A qubit waits {:.0f} µs without a pulse. A small detuning can turn it over in that time, and "
    "the outcomes then fit an alias just as well, so the interval spans them. Use decouple=True."
)


def rival_phase(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Another phase explains the outcomes about as well."""
    if case.model.is_ideal or case.quality is None or case.is_spectrum:
        return None
    rivals = _rivals(case.model, case.sample, case.quality.dispersion * case.z**2 / 2)
    gaps = np.abs(circular_distance(rivals, case.model.phases[0]))
    first = levels[0].including(levels[0].phase, *rivals, z=case.z)
    return Verdict([first, *levels[1:]], AMBIGUOUS if any(gaps > _ALIAS_BINS * case.bin) else None)


def turned_qubit(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A counting qubit disagrees with the others, as one with a negative visibility does."""
    if case.record.noiseless or case.is_spectrum or case.record.protocol.method == "pea":
        return None
    shifts = turned_shifts(case.model, case.sample)
    if case.misfits and len(levels) > 1:
        shifts += shifts_to_one_level(case.model, case.sample)
    if not shifts:
        return None
    return Verdict([level.allowing(max(shifts) + case.bin / 2) for level in levels], TURNED)


def long_wait(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A qubit waited so long that it may have turned over, which leaves a perfect alias."""
    wait = max(0 if run.decouple else run.longest_wait or 0 for run in case.record.runs)
    if wait < _LONG_WAIT_SECONDS:
        return None
    return Verdict([x.allowing(0.5) for x in levels], LONG_WAIT.format(wait * 1e6))


def _rivals(model: Model, sample: Sample, allowance: float) -> list[float]:
    """Return phases, away from the fitted one, that the data does not reject."""
    size, phase = model.window.size, model.phases[0]
    cut = model.log_likelihood(sample) - allowance
    phases = rival_phases(model, sample)
    if model.two_sided:
        phases = np.abs(circular_distance(phases))
    distant = np.abs(circular_distance(phases[:, None], model.phases)).min(axis=1) * size > 0.5
    rivals = [float(rival) for rival in phases[distant & (model.scan(sample, phases) > cut)]]

    edge = round(2 * phase) / 2
    if model.two_sided and abs(phase - edge) * size < 0.5:
        # Here the two peaks merge, and a dim last qubit looks like a larger phase.
        for end in (edge, edge + (0.5 if edge == 0 else -0.5) / size):
            inside, outside = phase, end
            for trial in range(_BISECTIONS):
                probe = (inside + outside) / 2 if trial else end
                held = fit(replace(model, phases=np.array([probe])), sample, hold_phase=True)
                accepted = held.log_likelihood(sample) > cut
                inside, outside = (probe, outside) if accepted else (inside, probe)
                if inside == end:
                    break
            if inside != phase:
                rivals.append(float(outside))
    return rivals

"""The methods that studies compare. A rival is a schedule of circuits and a way to read them.

Each rival gets the depth and calls of upea's ladder for the same options, on the same backend, with
the same twirl and decoupling. None uses the check on the system, and none gives an interval.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upea.analysis import analyze
from upea.arrays import Complexes, Floats, Ints, Rng
from upea.builders.schedules import Budget, equal_rows
from upea.errors import InputError, excerpt
from upea.experiment import Experiment
from upea.inference.circle import circular_distance, mapped, to_fraction
from upea.inference.grover.model import Rungs
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.tables import Settings
from upea.reports.results import Estimate
from upea.sizing.objective import Candidate

# Enough for a twirl's frames.
_ROWS = 256
# The shots of each lower doubling of robust phase estimation, over those of the last.
_LOWER_SHOTS = 1 / 8
_QMEGS_TIMES = 48
_UNMITIGATED: dict[str, Any] = {"twirl": False, "decouple": False, "verify": False}


class Rival(NamedTuple):
    """`schedule` gives powers up to a depth, and their shots in any unit. `read` gives a phase."""

    schedule: Callable[[int, Rng], tuple[Ints, Floats]]
    read: Callable[[Record], float]
    is_for_fractions: bool = False

    def value(self, record: Record) -> float:
        """Return the estimate in the value's own units."""
        phase, quantity = self.read(record), record.quantity
        if quantity.mapping == "turns":
            return phase % 1 * quantity.scale
        folded = to_fraction(phase) if quantity.is_fraction else circular_distance(phase)
        return float(mapped(quantity, folded))


class RivalExperiment(Experiment):
    """A ladder's circuits, at a rival's powers and with its fixed offsets."""

    def __init__(self, rival: Rival, problem: Problem, **options: Any) -> None:
        self._rival = rival
        options["verify"] = False
        super().__init__(problem, **options)

    @cached_property
    def _chosen(self) -> Candidate:
        chosen = super()._chosen
        plan = chosen.plan
        if self._rival.is_for_fractions != plan.quantity.is_fraction or plan.evolution.step_sizes:
            raise InputError(
                "ml_amplitude is for counts and amplitudes, and the other rivals are for phases, "
                "and for energies without noise"
            )
        rng = self._drafter.settings_rng()
        powers, shots = self._rival.schedule(plan.depth or 1, rng)
        axes = 1 if plan.quantity.is_fraction else 2  # the cosine and the sine
        budget = Budget(max(plan.total_calls // axes, int(powers.sum())), True)
        shots = shots / (shots @ powers) * budget.amount
        point, sizes = equal_rows(budget, powers, shots, _ROWS // axes)
        point, sizes = point.repeat(axes), sizes.repeat(axes)
        rows = np.arange(len(point))
        circuits = np.unique(point, return_inverse=True)[1]
        circuits *= not plan.evolution.has_computed_powers
        settings = Settings(rows % axes / 4, 0 * rows, sizes, rows // axes, circuits, powers[point])
        return replace(chosen, plan=replace(plan, settings=settings.take(rng.permutation(rows))))


def _doublings(depth: int, _: Rng) -> tuple[Ints, Floats]:
    return 2 ** np.arange(depth.bit_length()), np.ones(depth.bit_length())


def _robust_doublings(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    """The last doubling sets the error, so it gets most of the calls."""
    powers, _ = _doublings(depth, rng)
    return powers, np.where(powers == powers[-1], 1, _LOWER_SHOTS)


def _normal_times(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    """The times are normal, of that spread, and cut off there. Their sign tells nothing more."""
    drawn = np.ceil(np.abs(rng.normal(0, depth, 4 * _QMEGS_TIMES))).astype(np.int64)
    powers, counts = np.unique(drawn[drawn <= depth][:_QMEGS_TIMES], return_counts=True)
    return powers, counts.astype(float)


def _from_zero(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    powers = np.append(0, _doublings(depth, rng)[0])
    return powers, np.ones(len(powers))


def _signals(record: Record) -> tuple[Ints, Complexes]:
    """Return each power, and the sum of its shots' estimates of ⟨U^k⟩."""
    settings, counts = record.settings.take(record.counts.setting), record.counts
    powers, index = np.unique(settings.power, return_inverse=True)
    sums = np.zeros(len(powers), complex)
    signs = counts.count * (1 - 2 * counts.outcome)
    np.add.at(sums, index, signs * np.exp(-2j * np.pi * settings.offset))
    return powers, sums


def _robust(record: Record) -> float:
    """Kimmel, Low and Yoder's: each doubling picks the branch nearest to the estimate so far."""
    phase = 0.0
    for power, signal in zip(*_signals(record), strict=True):
        phase += float(circular_distance(np.angle(signal) / math.tau, power * phase)) / power
    return phase


def _kitaev(record: Record) -> float:
    """Each doubling's phase is rounded to an eighth, and the bits are read from the last one up."""
    eighths = np.rint(np.angle(_signals(record)[1]) / math.tau * 8) / 8
    phase = eighths[-1] % 1
    for measured in eighths[-2::-1]:
        phase = phase / 2 + 0.5 * (abs(circular_distance(phase / 2, measured)) > 0.25)
    return float(phase)


def _qmegs(record: Record) -> float:
    """Ding, Li, Lin, Ni, Ying and Zhang's: the peak of a filter, real for times of both signs."""
    powers, sums = _signals(record)
    return _peak(lambda x: (np.exp(-2j * np.pi * np.outer(x, powers)) @ sums).real, 1, powers[-1])


def _likeliest(record: Record) -> float:
    """Suzuki, Uno, Raymond, Tanaka, Onodera and Yamamoto's: the MLE of the noiseless model."""
    rates = (rungs := Rungs.of(record)).rates
    return _peak(
        lambda x: rungs.log_likelihood(to_fraction(np.outer(x, rates))), 0.5, 8 * rates[-1]
    )


def _peak(function: Callable[[Floats], Floats], end: float, rate: float) -> float:
    grid = np.linspace(0, end, int(32 * rate) + 1)
    for _ in range(4):
        best = grid[function(grid).argmax()]
        grid = best + np.linspace(-1, 1, 33) * (grid[1] - grid[0])
    return float(best)


RIVALS = {
    "kitaev": Rival(_doublings, _kitaev),
    "rpe": Rival(_robust_doublings, _robust),
    "qmegs": Rival(_normal_times, _qmegs),
    "ml_amplitude": Rival(_from_zero, _likeliest, is_for_fractions=True),
}


def method_options(name: str, problem: Problem) -> dict[str, Any]:
    """Return the options that a method's name stands for."""
    ideal = "mixture" if problem.exact_evolution().quantity.is_fraction else "mle"
    methods: dict[str, dict[str, Any]] = {
        "pea": {"method": "pea", "estimator": "mode"},
        "pea_mle": {"method": "pea", "estimator": ideal},
        "upea_mle": {"mirror": False, "estimator": ideal, **_UNMITIGATED},
        "upea": {},
        "ladder": {"ladder": True},
        **{rival: {"ladder": True} for rival in RIVALS},
        "auto": {"ladder": "auto"},
        "unmitigated": _UNMITIGATED,
        **{f"{name}_only": _UNMITIGATED | {name: "auto"} for name in _UNMITIGATED},
    }
    if name not in methods:
        raise InputError(f"no method is named {excerpt(name)}: choose from {', '.join(methods)}")
    return methods[name]


def plain_pea(problem: Problem, like: Record, options: Mapping[str, Any]) -> dict[str, Estimate]:
    """Run plain PEA with the bits, shots and backend of a run, and read it in both usual ways."""
    shared = ("backend", "backends_file", "noise_scale", "seed", "iterative")
    chosen = {name: options[name] for name in shared if name in options}
    # As deep as a ladder, which has no bits of its own.
    depth = like.depth
    bits = like.bits if depth is None else (depth + 1).bit_length() - 1
    record = Experiment(problem, method="pea", bits=max(1, bits), shots=like.shots, **chosen).run()
    labels = {"pea": "PEA, most frequent outcome", "pea_mle": "PEA, maximum likelihood"}
    return {
        label: analyze(record, estimator=method_options(name, problem)["estimator"])
        for name, label in labels.items()
    }

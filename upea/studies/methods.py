"""The methods that studies compare: named sets of upea's options, and published rival methods.

A ladder is a run with no counting register, whose circuits apply an operator k times for a range of
powers k. Its depth is the largest k, and its calls are the sum of k over all shots. For a phase or
an energy each circuit is a Hadamard test, which measures the signal ⟨U^k⟩. For a count or an
amplitude (a "fraction") each circuit applies Grover's operator k times. Phases are in turns.

A rival is another way to choose the powers and to estimate the phase from their outcomes. For a
fair comparison it gets the depth and the calls that upea's ladder has with the same options, on the
same backend, with the same Pauli twirling and dynamical decoupling. No rival uses `verify`, which
measures the system's qubits to detect errors, and none gives a confidence interval.

A record holds a run's measured counts and its settings: one row for each run of a circuit, with its
power, its shots, and the offset by which the ancilla is rotated before it is measured.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upea.analysis import analyze
from upea.arrays import Complexes, Floats, Ints, Rng
from upea.builders.plan import Plan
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

# About so many rows share a rival's shots. Each row is twirled with its own random Pauli gates, and
# this empirical number of rows is enough for coherent errors to average out.
_ROWS = 256
# In robust phase estimation, the shots of each lower power as a share of those of the highest. It
# is an empirical choice: a smaller share lowers the error, but makes a wrong branch more likely.
_LOWER_POWER_SHARE = 1 / 8
# The number of evolution times that QMEGS draws, an empirical choice.
_QMEGS_TIMES = 48
# 68% of normal draws lie within one standard deviation, so with four times as many draws as are
# needed, enough of them almost surely remain after the cut.
_QMEGS_DRAWS = 4 * _QMEGS_TIMES
# The search for a maximum starts from so many grid points per unit of the function's frequency.
# That many put several points on every peak, so that the highest is not missed.
_POINTS_PER_CYCLE = 32
# A log-likelihood has sharper peaks than the probabilities behind it, so it gets a grid that is
# finer by this empirical factor.
_LIKELIHOOD_OVERSAMPLING = 8
# The search evaluates so many grids. Each one after the first has _ZOOM_POINTS points across two
# steps of the previous grid, which makes it 16 times finer.
_SEARCH_GRIDS = 4
_ZOOM_POINTS = 33
# The options that turn off all error mitigation.
_UNMITIGATED: dict[str, Any] = {"twirl": False, "decouple": False, "verify": False}


class Rival(NamedTuple):
    """A published method, as a choice of circuits and an estimator.

    Attributes:
        schedule: Takes the depth and a random generator. Returns ascending powers, and the
            relative number of shots for each.
        estimate_phase: Returns the phase in turns, from the record of a run.
        is_for_fractions: True for counts and amplitudes, and False for phases and energies.
    """

    schedule: Callable[[int, Rng], tuple[Ints, Floats]]
    estimate_phase: Callable[[Record], float]
    is_for_fractions: bool = False

    def value(self, record: Record) -> float:
        """Return the rival's estimate in the problem's own unit, such as an energy or a count."""
        phase, quantity = self.estimate_phase(record), record.quantity
        if quantity.mapping == "turns":
            return phase % 1 * quantity.scale
        # A fraction is sin²(πφ). An energy is linear in φ, which is taken from -1/2 to 1/2.
        unscaled = to_fraction(phase) if quantity.is_fraction else circular_distance(phase)
        return float(mapped(quantity, unscaled))


class RivalExperiment(Experiment):
    """An experiment that runs the circuits of upea's ladder with a rival's powers and offsets."""

    def __init__(self, rival: Rival, problem: Problem, **options: Any) -> None:
        self._rival = rival
        options["verify"] = False
        super().__init__(problem, **options)

    @cached_property
    def _chosen(self) -> Candidate:
        """What upea chose for its own ladder, with the plan's settings replaced by the rival's."""
        chosen = super()._chosen
        plan = chosen.plan
        # An evolution has step sizes if its circuits vary the Trotter step, as for a noisy energy.
        if self._rival.is_for_fractions != plan.quantity.is_fraction or plan.evolution.step_sizes:
            raise InputError(
                "this rival method cannot estimate this problem: use ml_amplitude for counts and "
                "amplitudes, and kitaev, rpe or qmegs for phases, or for energies on a noiseless "
                "backend"
            )
        settings = self._rival_settings(plan, self._drafter.settings_rng())
        return replace(chosen, plan=replace(plan, settings=settings))

    def _rival_settings(self, plan: Plan, rng: Rng) -> Settings:
        """Return shuffled rows at the rival's powers, which use about as many calls as the plan.

        A Hadamard test gets its rows in pairs, with offsets of 0 and 1/4 turn, which measure the
        real and the imaginary part of the signal. Powers of Grover's operator need no offset.
        """
        powers, relative_shots = self._rival.schedule(plan.depth or 1, rng)
        bases = 1 if plan.quantity.is_fraction else 2
        # The budget of each measurement basis must pay for at least one shot at every power.
        calls_per_basis = max(plan.total_calls // bases, int(powers.sum()))
        budget = Budget(calls_per_basis, True)
        shots = relative_shots / (relative_shots @ powers) * calls_per_basis
        power_index, row_shots = equal_rows(budget, powers, shots, _ROWS // bases)
        power_index, row_shots = power_index.repeat(bases), row_shots.repeat(bases)
        rows = np.arange(len(power_index))
        # Each power has a circuit of its own, unless U^k is computed classically. One
        # parametrised circuit then serves all powers.
        circuits = np.unique(power_index, return_inverse=True)[1]
        if plan.evolution.has_computed_powers:
            circuits = np.zeros_like(circuits)
        settings = Settings(
            offset=rows % bases / 4,
            mirror=np.zeros_like(rows),
            shots=row_shots,
            replicate=rows // bases,
            circuit=circuits,
            power=powers[power_index],
        )
        return settings.take(rng.permutation(rows))


def _powers_of_two(depth: int) -> Ints:
    """Return 1, 2, 4, …, up to the largest power of two that does not exceed the depth."""
    return 2 ** np.arange(depth.bit_length())


def _kitaev_schedule(depth: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the powers 1, 2, 4, …, with equal shots."""
    powers = _powers_of_two(depth)
    return powers, np.ones(len(powers))


def _robust_schedule(depth: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the powers 1, 2, 4, …. The highest sets the final error, so it gets the most shots."""
    powers = _powers_of_two(depth)
    return powers, np.where(powers == powers[-1], 1, _LOWER_POWER_SHARE)


def _qmegs_schedule(depth: int, rng: Rng) -> tuple[Ints, Floats]:
    """Return powers from a truncated normal distribution, and how often each was drawn.

    The standard deviation and the cut-off both equal the depth. Only the absolute value of a draw
    is kept, rounded up, since the signal at -k is just the complex conjugate of that at k.
    """
    drawn = np.ceil(np.abs(rng.normal(0, depth, _QMEGS_DRAWS))).astype(np.int64)
    powers, counts = np.unique(drawn[drawn <= depth][:_QMEGS_TIMES], return_counts=True)
    return powers, counts.astype(float)


def _ml_amplitude_schedule(depth: int, _: Rng) -> tuple[Ints, Floats]:
    """Return the Grover powers 0, 1, 2, 4, …, with equal shots."""
    powers = np.append(0, _powers_of_two(depth))
    return powers, np.ones(len(powers))


def _summed_signals(record: Record) -> tuple[Ints, Complexes]:
    """Return the powers k in ascending order, and for each a sum that is proportional to ⟨U^k⟩.

    A Hadamard test with offset θ gives a sign ±1 whose mean is Re(exp(2πiθ)·⟨U^k⟩). With n shots
    divided evenly between θ = 0 and 1/4, the sum of sign·exp(-2πiθ) has the mean n·⟨U^k⟩/2.
    """
    counts = record.counts
    settings = record.settings.take(counts.setting)  # one row for each entry of the counts
    powers, power_index = np.unique(settings.power, return_inverse=True)
    signed_counts = counts.count * (1 - 2 * counts.outcome)
    sums = np.zeros(len(powers), complex)
    np.add.at(sums, power_index, signed_counts * np.exp(-2j * np.pi * settings.offset))
    return powers, sums


def _robust_phase(record: Record) -> float:
    """Return the phase φ in turns by the robust phase estimation of Kimmel, Low and Yoder.

    The signal at power k gives kφ modulo 1, which leaves k candidates for φ. From the lowest power
    up, the estimate moves to the candidate that is nearest to it.
    """
    phase = 0.0
    for power, signal in zip(*_summed_signals(record), strict=True):
        measured_turns = np.angle(signal) / math.tau
        phase += float(circular_distance(measured_turns, power * phase)) / power
    return phase


def _kitaev_phase(record: Record) -> float:
    """Return the phase φ in turns by Kitaev's method, which finds its bits from last to first.

    The phase at each power 2^j is rounded to an eighth of a turn, and that of the highest power is
    the starting value. Given x = 2^(j+1)·φ modulo 1, the value of 2^j·φ is x/2 or x/2 + 1/2, and
    the one within a quarter turn of the phase measured at 2^j is taken.
    """
    _, signals = _summed_signals(record)
    rounded_phases = np.rint(np.angle(signals) / math.tau * 8) / 8
    phase = rounded_phases[-1] % 1
    for measured in rounded_phases[-2::-1]:
        phase = phase / 2
        if abs(circular_distance(phase, measured)) > 0.25:
            phase += 0.5
    return float(phase)


def _qmegs_phase(record: Record) -> float:
    """Return the phase in turns by QMEGS, the method of Ding, Li, Lin, Ni, Ying and Zhang.

    The estimate is the φ in [0, 1] that maximises Re Σ_k S_k·exp(-2πikφ), where S_k is the summed
    signal at power k. Taking the real part is equivalent to including the negative powers.
    """
    powers, signals = _summed_signals(record)

    def filtered_signal(phases: Floats) -> Floats:
        return np.asarray((np.exp(-2j * np.pi * np.outer(phases, powers)) @ signals).real)

    return _argmax(filtered_signal, upper=1, frequency=powers[-1])


def _ml_amplitude_phase(record: Record) -> float:
    """Return the maximum-likelihood phase φ in [0, 1/2], for which the fraction is sin²(πφ).

    This is the method of Suzuki, Uno, Raymond, Tanaka, Onodera and Yamamoto. Its model has no
    noise: after k Grover steps, an outcome is good with probability sin²((2k + 1)πφ).
    """
    outcomes = Rungs.of(record)  # the shots and the good outcomes at each power
    multiples = outcomes.rates  # 2k + 1 for each power k

    def log_likelihood(phases: Floats) -> Floats:
        return outcomes.log_likelihood(to_fraction(np.outer(phases, multiples)))

    return _argmax(log_likelihood, upper=0.5, frequency=_LIKELIHOOD_OVERSAMPLING * multiples[-1])


def _argmax(function: Callable[[Floats], Floats], upper: float, frequency: float) -> float:
    """Return where a vectorised function is largest from 0 to `upper`, by ever finer grids.

    `frequency` is at least the number of times that the function oscillates in that range.
    """
    grid = np.linspace(0, upper, int(_POINTS_PER_CYCLE * frequency) + 1)
    for _ in range(_SEARCH_GRIDS):
        best = grid[function(grid).argmax()]
        step = grid[1] - grid[0]
        grid = best + np.linspace(-1, 1, _ZOOM_POINTS) * step
    return float(best)


RIVALS = {
    "kitaev": Rival(_kitaev_schedule, _kitaev_phase),
    "rpe": Rival(_robust_schedule, _robust_phase),
    "qmegs": Rival(_qmegs_schedule, _qmegs_phase),
    "ml_amplitude": Rival(_ml_amplitude_schedule, _ml_amplitude_phase, is_for_fractions=True),
}


def method_options(name: str, problem: Problem) -> dict[str, Any]:
    """Return the options of `Experiment` that a method's name stands for, on this problem."""
    # The maximum-likelihood estimator without a noise model. For a fraction, each shot measures
    # +φ or -φ at random, so the likelihood is a mixture of the two.
    ideal_mle = "mixture" if problem.exact_evolution().quantity.is_fraction else "mle"
    methods: dict[str, dict[str, Any]] = {
        # Textbook phase estimation, read by its most frequent outcome or by maximum likelihood.
        "pea": {"method": "pea", "estimator": "mode"},
        "pea_mle": {"method": "pea", "estimator": ideal_mle},
        # The paper's protocol: random offsets, and none of upea's measures against noise.
        "upea_mle": {"mirror": False, "estimator": ideal_mle, **_UNMITIGATED},
        "upea": {},
        "ladder": {"ladder": True},
        # A rival starts from the ladder's plan, which `RivalExperiment` then changes.
        **{rival: {"ladder": True} for rival in RIVALS},
        "auto": {"ladder": "auto"},
        "unmitigated": _UNMITIGATED,
        "twirl_only": _UNMITIGATED | {"twirl": "auto"},
        "decouple_only": _UNMITIGATED | {"decouple": "auto"},
        "verify_only": _UNMITIGATED | {"verify": "auto"},
    }
    if name not in methods:
        raise InputError(f"no method is named {excerpt(name)}: choose from {', '.join(methods)}")
    return methods[name]


def plain_pea(problem: Problem, like: Record, options: Mapping[str, Any]) -> dict[str, Estimate]:
    """Run textbook phase estimation (PEA) at the size of an earlier run, for comparison.

    `like` is the record of the earlier run, and `options` are the options that it was given. The
    result maps a label to each of two estimates from the same shots: the most frequent outcome,
    and the maximum-likelihood value.
    """
    shared_names = ("backend", "backends_file", "noise_scale", "seed", "iterative")
    shared = {name: options[name] for name in shared_names if name in options}
    # A ladder has a depth in place of bits. It is matched by the most bits for which 2^bits - 1,
    # the register's calls of U in one shot, does not exceed that depth.
    bits = like.bits if like.depth is None else (like.depth + 1).bit_length() - 1
    record = Experiment(problem, method="pea", bits=max(1, bits), shots=like.shots, **shared).run()
    labels = {"pea": "PEA, most frequent outcome", "pea_mle": "PEA, maximum likelihood"}
    return {
        label: analyze(record, estimator=method_options(name, problem)["estimator"])
        for name, label in labels.items()
    }

"""The paper's experiments. Each yields one figure's points, from theory, sampling or Aer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit.circuit.library import PhaseGate

from upea import inference
from upea.arrays import Floats, Rng
from upea.builders.settings import draw_settings
from upea.execution.simulators.aer import AerRunner
from upea.experiment import Experiment
from upea.inference import circular_distance, mle_phase
from upea.inference.circle import to_fraction, to_phase
from upea.inference.paper.counting import remove_linear_bias
from upea.inference.paper.distributions import sample_estimates
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.records.schema import Method, Protocol, Run, WindowName
from upea.records.tables import Counts

BITS = 4
SIZE = 2**BITS
_SHOT_COUNTS = range(1, 17)
_ON_AER = (1, 2, 3, 4, 8, 16)
_WITH_MLE: dict[str, Method] = {"pea_mle": "pea", "upea_mle": "upea"}
_ONE_SHOT: dict[str, Method] = {"pea": "pea", "upea_mle": "upea"}


@dataclass(frozen=True)
class Sampled:
    """Each method returns estimates of shape (trials, shots), by the paper's protocol."""

    trials: int
    rng: Rng
    name: ClassVar[str] = "sampled"

    def of_phase(self, phase: float, shots: int, method: Method) -> Floats:
        """Return shots of phase estimation."""
        return self._draw(np.full((self.trials, shots), phase), method)

    def of_separate_shots(
        self, fraction: float, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        """Return shots of counting, each with a sign of its own."""
        signs = self.rng.choice([-1, 1], (self.trials, shots))
        return self._draw(signs * to_phase(fraction), method, window)

    def of_chained_rounds(self, fraction: float, shots: int, method: Method) -> Floats:
        """Return rounds of counting that share a sign."""
        signs = self.rng.choice([-1, 1], (self.trials, 1)).repeat(shots, axis=1)
        return self._draw(signs * to_phase(fraction), method)

    def _draw(self, phases: Floats, method: Method, window: WindowName = "uniform") -> Floats:
        return sample_estimates(phases, BITS, method=method, window=window, seed=self.rng)


@dataclass(frozen=True)
class OnAer(Sampled):
    """The same from circuits. Separate shots take their offsets from a fine lattice, for speed."""

    name: ClassVar[str] = "aer"

    def of_phase(self, phase: float, shots: int, method: Method) -> Floats:
        return self._shuffled(PhaseProblem(PhaseGate(2 * np.pi * phase), "1"), shots, method)

    def of_separate_shots(
        self, fraction: float, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        return self._shuffled(_one_qubit(fraction), shots, method, window)

    def of_chained_rounds(self, fraction: float, shots: int, method: Method) -> Floats:
        problem, runner = _one_qubit(fraction), AerRunner("aer")
        plan = Experiment(problem, shots=shots, method=method, chained=True, mirror=False).plan
        # Each trial is a run of the circuit, so there is time for fewer of them.
        trials = max(16, self.trials // (32 if method == "upea" else 128))
        protocol = Protocol(bits=BITS, form="chained", method=method, chained_rounds=shots)
        settings = draw_settings(protocol, trials * shots, self.rng, mirror=False)
        compiled = runner.compile(replace(plan, settings=settings), 0)
        counts = Counts.join(list(runner.batches(compiled, self.rng)))
        record = Record(plan.quantity, protocol, settings, counts, (Run(backend="aer"),))
        return record.estimates().reshape(trials, shots)

    def _shuffled(
        self, problem: Problem, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        total = self.trials * shots
        options: Any = {"shots": total, "offsets": min(128, total), "mirror": False}
        options |= {"bits": BITS, "method": method, "window": window}
        record = Experiment(problem, seed=self.rng, **options).run()
        estimates = record.estimates().repeat(record.counts.count)
        return self.rng.permutation(estimates).reshape(self.trials, shots)


def _one_qubit(fraction: float) -> Problem:
    return AmplitudeProblem(np.sqrt([1 - fraction, fraction]), 0)


class Point(NamedTuple):
    """One row of a figure's table."""

    method: str
    quantity: str
    x: float
    value: float
    stderr: float = 0.0
    trials: int = 0


Points = Iterator[Point]


@dataclass(frozen=True)
class Figure:
    """A figure's panels, and how to get its points."""

    title: str
    x_label: str
    unit: str
    panels: tuple[str, ...]
    measure: Callable[[Sampled], Points]
    theory: Callable[[], Points]


def _mean(method: str, quantity: str, x: float, values: Floats) -> Point:
    error = values.std(ddof=1) / np.sqrt(len(values))
    return Point(method, quantity, float(x), float(values.mean()), float(error), len(values))


def _scored(method: str, x: float, errors: Floats) -> Points:
    yield _mean(method, "bias", x, errors)
    yield _mean(method, "MAE", x, np.abs(errors))


def _curve(method: str, quantity: str, x: Floats, values: Floats | float) -> Points:
    pairs = zip(x.tolist(), np.broadcast_to(values, x.shape).tolist(), strict=True)
    return (Point(method, quantity, *pair) for pair in pairs)


def _grid(source: Sampled, top: float, points: int, stride: int) -> Floats:
    """Return the x of sampled points, or every `stride`-th of them for Aer."""
    grid = np.linspace(0, top, points)
    return grid if source.name == "sampled" else grid[2::stride]


def _expectation(source: Sampled) -> Points:
    for phase in _grid(source, 0.25, 65, 7):
        errors = circular_distance(source.of_phase(phase, 1, "pea")[:, 0], phase)
        yield _mean("pea", "expectation", phase, phase + errors)


def _expectation_theory() -> Points:
    x = np.linspace(0, 0.25, 257)
    yield from _curve("pea", "expectation", x, x + inference.pea_bias(x, BITS))


def _phases(shots: int, top: float, points: int, stride: int) -> Callable[[Sampled], Points]:
    def measure(source: Sampled) -> Points:
        for name, method in (_ONE_SHOT if shots == 1 else _WITH_MLE).items():
            for phase in _grid(source, top, points, stride):
                estimates = _most_likely(source.of_phase(phase, shots, method))
                yield from _scored(name, phase, circular_distance(estimates, phase))

    return measure


def _one_shot_theory() -> Points:
    x = np.linspace(0, 0.25, 257)
    yield from _curve("pea", "bias", x, inference.pea_bias(x, BITS))
    yield from _curve("pea", "MAE", x, inference.pea_mae(x, BITS))
    yield from _curve("upea_mle", "bias", x, 0.0)
    yield from _curve("upea_mle", "MAE", x, inference.upea_mae(BITS))


def _no_bias(method: str, top: float) -> Callable[[], Points]:
    return lambda: _curve(method, "bias", np.array([0.0, top]), 0.0)


def _most_likely(estimates: Floats) -> Floats:
    return estimates[:, 0] if estimates.shape[1] == 1 else mle_phase(estimates, BITS)


def _averaged(source: Sampled, parts: int) -> tuple[Floats, Sampled]:
    """Return points evenly spread over [0, 1], and a source with each one's share of the trials."""
    return (np.arange(parts) + 0.5) / parts, replace(source, trials=max(2, source.trials // parts))


def _phase_against_shots(source: Sampled) -> Points:
    places, part = _averaged(source, 64 if source.name == "sampled" else 16)
    for name, method in _WITH_MLE.items():
        # PEA's error repeats from bin to bin, so one bin stands for the circle.
        errors = np.concatenate([part.of_phase(x, 16, method) - x for x in places / SIZE])
        for shots in _SHOT_COUNTS if source.name == "sampled" else _ON_AER:
            # Shifting the shots by the phase shifts their MLE by as much.
            found = circular_distance(_most_likely(errors[:, :shots]))
            yield _mean(name, "MAE", shots, np.abs(found))


def _bound_theory() -> Points:
    shots = np.linspace(1, 16, 61)
    mae = np.sqrt(2 / np.pi) * inference.cramer_rao_bound(BITS, shots)
    yield from _curve("upea_mle", "MAE", shots, mae)


def _corrected(fractions: Floats, shots: int) -> Floats:
    return remove_linear_bias(fractions, inference.counting_bias(BITS, shots))


def _counting(shots: int) -> Callable[[Sampled], Points]:
    def measure(source: Sampled) -> Points:
        draw = source.of_separate_shots if shots == 1 else source.of_chained_rounds
        for name, method in (_ONE_SHOT if shots == 1 else _WITH_MLE).items():
            for m in _grid(source, 1, 49, 11):
                fractions = to_fraction(_most_likely(draw(m, shots, method)))
                yield from _scored(name, m, fractions - m)
                if method == "upea":
                    yield from _scored("corrected", m, _corrected(fractions, shots) - m)
                    gain = _corrected(fractions, shots).std() / fractions.std()
                    yield Point("corrected", "amplification", m, float(gain))

    return measure


def _counting_theory(shots: int) -> Callable[[], Points]:
    def theory() -> Points:
        m = np.linspace(0, 1, 513)
        if shots == 1:
            yield from _curve("pea", "bias", m, inference.qca_bias(m, BITS))
        yield from _curve("upea_mle", "bias", m, inference.counting_bias(BITS, shots) * (1 - 2 * m))
        yield from _curve("corrected", "bias", m, 0.0)

    return theory


def _counting_against_shots(source: Sampled) -> Points:
    places, part = _averaged(source, 64 if source.name == "sampled" else 8)
    runs = [part.of_chained_rounds(m, 16, "upea") for m in places]
    estimates, truths = np.concatenate(runs), places.repeat(len(runs[0]))
    for shots in _SHOT_COUNTS if source.name == "sampled" else _ON_AER:
        fractions = to_fraction(_most_likely(estimates[:, :shots]))
        before, after = np.abs(fractions - truths), np.abs(_corrected(fractions, shots) - truths)
        yield _mean("upea_mle", "MAE", shots, before)
        yield _mean("corrected", "MAE", shots, after)
        yield _mean("corrected", "extra MAE", shots, after - before)


def _separate_shots(source: Sampled) -> Points:
    for m in _grid(source, 1, 21, 4):
        if source.name == "sampled":  # the sixth figure has these rounds on Aer
            chained = source.of_chained_rounds(m, 3, "upea")
            yield from _scored("corrected", m, inference.paper_fraction(chained, BITS) - m)
        separate = source.of_separate_shots(m, 3, "upea")
        tapered = source.of_separate_shots(m, 3, "upea", "sine")
        yield from _scored("separate", m, inference.paper_fraction(separate, BITS) - m)
        yield from _scored("upea", m, inference.moment_fraction(tapered, BITS, window="sine") - m)


# The x axis and the unit of each kind of figure.
_PHASE, _FRACTION = ("phase φ (turns)", "turns"), ("marked fraction m = M/N", "fraction of N")
_PHASE_SHOTS, _COUNT_SHOTS = ("shots R", "turns"), ("shots R", "fraction of N")
_BOTH = ("bias", "MAE")

FIGURES = {
    "1_pea_expectation": Figure(
        "One PEA shot", *_PHASE, ("expectation",), _expectation, _expectation_theory
    ),
    "2_one_shot": Figure("One shot", *_PHASE, _BOTH, _phases(1, 0.25, 65, 7), _one_shot_theory),
    "3_sixteen_shots": Figure(
        "MLE of 16 shots", *_PHASE, _BOTH, _phases(16, 0.125, 25, 5), _no_bias("upea_mle", 0.125)
    ),
    "4_against_shots": Figure(
        "MLE, mean over φ; theory is the Cramér-Rao limit",
        *_PHASE_SHOTS,
        ("MAE",),
        _phase_against_shots,
        _bound_theory,
    ),
    "5_counting_one_shot": Figure(
        "Counting, one shot", *_FRACTION, _BOTH, _counting(1), _counting_theory(1)
    ),
    "6_counting_three_rounds": Figure(
        "Counting, 3 rounds of one sign", *_FRACTION, _BOTH, _counting(3), _counting_theory(3)
    ),
    "7_counting_against_shots": Figure(
        "Counting, rounds of one sign, mean over m",
        *_COUNT_SHOTS,
        ("MAE", "extra MAE"),
        _counting_against_shots,
        lambda: iter(()),
    ),
    "8_separate_shots": Figure(
        "Counting with 3 shots: one sign, as in the paper, and separate shots",
        *_FRACTION,
        _BOTH,
        _separate_shots,
        _no_bias("upea", 1),
    ),
}

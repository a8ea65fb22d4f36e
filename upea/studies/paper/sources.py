"""One-shot estimates for the paper's experiments, drawn from theory or measured on Aer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from qiskit.circuit.library import PhaseGate

from upea.arrays import Floats
from upea.builders.settings import draw_settings
from upea.execution.simulators.aer import AerRunner
from upea.experiment import Experiment
from upea.inference.circle import to_phase
from upea.inference.paper.sampling import sample_estimates
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.records.schema import Method, Protocol, Run, WindowName
from upea.records.tables import Counts

BITS = 4


@dataclass(frozen=True)
class Sampled:
    """Each method returns estimates of shape (trials, shots), by the paper's protocol."""

    trials: int
    rng: np.random.Generator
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
        record = Experiment(
            problem,
            bits=BITS,
            shots=total,
            method=method,
            window=window,
            offsets=min(128, total),
            mirror=False,
            seed=self.rng,
        ).run()
        estimates = record.estimates().repeat(record.counts.count)
        return self.rng.permutation(estimates).reshape(self.trials, shots)


def _one_qubit(fraction: float) -> Problem:
    return AmplitudeProblem(np.sqrt([1 - fraction, fraction]), 0)

"""Two sources of simulated shots for the paper's figures: the exact distribution, and Aer.

Each shot gives a one-shot estimate of a phase φ, in turns. The method "pea" is textbook phase
estimation, and "upea" adds a random offset to the phase and subtracts it from the outcome. A trial
is a set of shots from which one final estimate will be made.

Counting a marked fraction m = sin²(πφ) is phase estimation of Grover's operator, and a shot
measures +φ or -φ at random. Separate shots each draw that sign anew. Chained rounds run one after
another on the same system qubits, so all rounds of a trial share a sign, as the paper assumes.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from upea.arrays import Floats, Rng
from upea.builders.settings import draw_settings
from upea.execution.simulators.aer import AerRunner
from upea.experiment import Experiment
from upea.inference.circle import to_phase
from upea.inference.paper.distributions import sample_estimates
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.schema import Method, Protocol, Run, WindowName
from upea.records.tables import Counts
from upea.studies.methods import one_qubit_problem

# The paper's counting register has 4 qubits, and so T = 16 outcomes.
BITS = 4
SIZE = 2**BITS

# The following numbers are empirical choices, which trade Aer's running time against its errors.
# Each offset costs a simulation, so the shots of one point share at most so many offsets.
_MAX_AER_OFFSETS = 128
# Each trial of chained rounds costs a simulation too, so their number is divided by this much.
_CHAINED_TRIALS_DIVISOR = {"upea": 32, "pea": 128}
_MIN_CHAINED_TRIALS = 16


@dataclass(frozen=True)
class Sampled:
    """Draws shots from the exact distribution of outcomes, with no circuits.

    Each method returns one-shot estimates of the phase, in turns, with the shape (trials, shots).
    """

    trials: int
    rng: Rng
    name: ClassVar[str] = "sampled"

    def phase_shots(self, phase: float, shots: int, method: Method) -> Floats:
        """Return shots of phase estimation on an eigenstate with this phase."""
        return self._draw(np.full((self.trials, shots), phase), method)

    def separate_shots(
        self, fraction: float, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        """Return shots of counting, each of which measures +φ or -φ independently.

        `window` names the initial state of the counting register.
        """
        signs = self.rng.choice([-1, 1], (self.trials, shots))
        return self._draw(signs * to_phase(fraction), method, window)

    def chained_rounds(self, fraction: float, shots: int, method: Method) -> Floats:
        """Return rounds of counting, where all `shots` rounds of a trial measure the same sign."""
        signs = self.rng.choice([-1, 1], (self.trials, 1)).repeat(shots, axis=1)
        return self._draw(signs * to_phase(fraction), method)

    def _draw(self, phases: Floats, method: Method, window: WindowName = "uniform") -> Floats:
        """Return a one-shot estimate of each of the true phases."""
        return sample_estimates(phases, BITS, method=method, window=window, seed=self.rng)


@dataclass(frozen=True)
class OnAer(Sampled):
    """Gets the same kinds of shots as `Sampled`, by simulating upea's circuits on Aer.

    For speed, shots that are not chained share a finely spaced set of offsets, where the paper
    draws an independent offset for each. Chained rounds return fewer than `trials` trials.
    """

    name: ClassVar[str] = "aer"

    def phase_shots(self, phase: float, shots: int, method: Method) -> Floats:
        return self._run_and_deal(one_qubit_problem("random_phase", phase), shots, method)

    def separate_shots(
        self, fraction: float, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        problem = one_qubit_problem("random_amplitude", fraction)
        return self._run_and_deal(problem, shots, method, window)

    def chained_rounds(self, fraction: float, shots: int, method: Method) -> Floats:
        # An experiment plans one trial: a single circuit of `shots` rounds. Replacing its settings
        # (the offsets of each run of that circuit) runs many trials in one batch.
        problem, runner = one_qubit_problem("random_amplitude", fraction), AerRunner("aer")
        plan = Experiment(problem, shots=shots, method=method, chained=True, mirror=False).plan
        trials = max(_MIN_CHAINED_TRIALS, self.trials // _CHAINED_TRIALS_DIVISOR[method])
        protocol = Protocol(bits=BITS, form="chained", method=method, chained_rounds=shots)
        settings = draw_settings(protocol, trials * shots, self.rng, mirror=False)
        compiled = runner.compile(replace(plan, settings=settings), 0)
        counts = Counts.join(list(runner.batches(compiled, self.rng)))
        record = Record(plan.quantity, protocol, settings, counts, (Run(backend="aer"),))
        return record.estimates().reshape(trials, shots)

    def _run_and_deal(
        self, problem: Problem, shots: int, method: Method, window: WindowName = "uniform"
    ) -> Floats:
        """Run the shots of all trials as one experiment, and deal them to the trials at random."""
        total_shots = self.trials * shots
        record = Experiment(
            problem,
            seed=self.rng,
            shots=total_shots,
            offsets=min(_MAX_AER_OFFSETS, total_shots),
            mirror=False,
            bits=BITS,
            method=method,
            window=window,
        ).run()
        # A record lists each distinct outcome once, with the number of shots that gave it.
        estimates = record.estimates().repeat(record.counts.count)
        return self.rng.permutation(estimates).reshape(self.trials, shots)

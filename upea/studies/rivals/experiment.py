"""The rival methods by name, and the experiment that runs one on equal terms with upea's ladder.

A ladder is a run with no counting register, whose circuits apply an operator k times for a range of
powers k. Its depth is the largest k, and its calls are the sum of k over all shots. For a phase or
an energy each circuit is a Hadamard test, which measures the signal ⟨U^k⟩. For a count or an
amplitude (a "fraction") each circuit applies Grover's operator k times. Phases are in turns.

A rival is another way to choose the powers and to estimate the phase from their outcomes. For a
fair comparison it gets the depth and the calls that upea's ladder has with the same options, on the
same backend. It also gets the same error mitigation: Pauli twirling, dynamical decoupling,
verification of the system's qubits, and rows that swap the outcomes to cancel an asymmetric readout
error. No rival gives a confidence interval.

A record holds a run's measured counts and its settings: one row for each run of a circuit, with its
power, its shots, and the offset by which the ancilla is rotated before it is measured.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints, Rng
from upea.builders.plan import Plan
from upea.builders.schedules import whole_rows
from upea.errors import InputError
from upea.experiment import Experiment, Membership
from upea.inference.circle import circular_distance, mapped, to_fraction
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.tables import Settings
from upea.sizing.objective import Candidate
from upea.studies.rivals import estimators, schedules

# A rival's shots are cut into as many rows as upea's ladder has, since each row is twirled with its
# own random Pauli gates. This least number of rows keeps them small enough to follow a schedule.
_FEWEST_ROWS = 256


class Rival(NamedTuple):
    """A published method, as a choice of circuits and an estimator.

    Attributes:
        schedule: Takes the depth, a number of calls and a random generator. Returns ascending
            powers, and shots for each that use up the calls.
        estimate_phase: Returns the phase in turns, from the record of a run.
        is_for_fractions: True for counts and amplitudes, and False for phases and energies.
    """

    schedule: Callable[[int, int, Rng], tuple[Ints, Floats]]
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


RIVALS = {
    "kitaev": Rival(schedules.kitaev_schedule, estimators.kitaev_phase),
    "rpe": Rival(schedules.robust_schedule, estimators.robust_phase),
    "qmegs": Rival(schedules.qmegs_schedule, estimators.qmegs_phase),
    "ml_amplitude": Rival(
        schedules.ml_amplitude_schedule, estimators.ml_amplitude_phase, is_for_fractions=True
    ),
}


class RivalExperiment(Experiment):
    """An experiment that runs the circuits of upea's ladder with a rival's powers and offsets."""

    def __init__(
        self, rival: Rival, problem: Problem, *, scan: Membership | None = None, **options: Any
    ) -> None:
        self._rival = rival
        self._read(problem, options, scan)

    @cached_property
    def _chosen(self) -> Candidate:
        """What upea chose for its own ladder, with the plan's settings replaced by the rival's."""
        chosen = super()._chosen
        plan = chosen.plan
        _check_applies(self._rival, plan)
        if not plan.depth:  # with no Grover step, every method only samples the state
            return chosen
        # Hadamard tests swap their outcomes by default, and Grover's ladder does so under noise.
        is_fraction, mirror = plan.quantity.is_fraction, chosen.choices.mirror
        swaps = plan.mirrored if is_fraction else mirror is not False
        settings = _rival_settings(self._rival, plan, self._drafter.settings_rng(), swaps=swaps)
        return replace(chosen, plan=replace(plan, settings=settings))

    def _continued(self, record: Record) -> Record:
        """Add no rounds to reach a precision, since a rival has no error bar to judge it by."""
        return record


def _check_applies(rival: Rival, plan: Plan) -> None:
    """Raise an error that names the cause, if the rival cannot use the plan's circuits."""
    if not plan.form.is_ladder:
        raise InputError(
            "a rival method has no counting register, but these options ask for one: give "
            "ladder=True, and leave out the options of a register"
        )
    if plan.quantity.is_from_a_walk:
        raise InputError(
            "the rival methods do not estimate the paired phases of a walk: use another evolution "
            "than qubitization, or the method ladder"
        )
    if plan.quantity.is_fraction:
        if not rival.is_for_fractions:
            raise InputError(
                "this rival method estimates phases and energies: use ml_amplitude for counts and "
                "amplitudes"
            )
    elif not plan.protocol.has_ancilla:
        raise InputError(
            "the rival methods need Hadamard tests, in which an ancilla controls the evolution, "
            f"but upea measures this {plan.quantity.kind} with no ancilla: use the method ladder"
        )
    elif rival.is_for_fractions:
        raise InputError(
            "ml_amplitude estimates only counts and amplitudes: use kitaev, rpe or qmegs for "
            "phases and energies"
        )
    elif plan.evolution.step_sizes:
        raise InputError(
            "the rival methods need powers of one fixed unitary, but upea measures this energy "
            "with Trotter steps of several sizes: use a noiseless backend, or the method ladder"
        )


def _rival_settings(rival: Rival, plan: Plan, rng: Rng, *, swaps: bool) -> Settings:
    """Return shuffled rows at the rival's powers, which use about as many calls as the plan.

    A Hadamard test gets its rows in pairs, with offsets of 0 and 1/4 turn, which measure the real
    and the imaginary part of the signal. If `swaps`, every other pair has half a turn more, which
    swaps the two outcomes. Powers of Grover's operator need no offset, and a mirror swaps theirs.
    """
    is_fraction = plan.quantity.is_fraction
    bases = 1 if is_fraction else 2
    calls_per_basis = max(1, plan.total_calls // bases)
    powers, shots = rival.schedule(plan.depth or 1, calls_per_basis, rng)
    rows_per_basis = max(len(plan.settings), _FEWEST_ROWS) // bases
    # A job gives all its rows the same shots, so the rows are made equal.
    row_shots = max(1, int(shots.sum()) // rows_per_basis)
    row_counts = _row_counts(powers, shots / row_shots, calls_per_basis // row_shots)
    power_index = np.arange(len(powers)).repeat(row_counts * bases)
    rows = np.arange(len(power_index))
    # A coin decides which rows are swapped, so that an odd number of rows favours no outcome.
    swapped = (rows // bases + rng.integers(2)) % 2 if swaps else np.zeros_like(rows)
    settings = Settings(
        offset=np.zeros(len(rows)) if is_fraction else rows % 2 / 4 + swapped / 2,
        mirror=swapped if is_fraction else np.zeros_like(rows),
        shots=np.full(len(rows), row_shots),
        replicate=rows // bases,
        # Each power has a circuit of its own, unless U^k is computed classically. One parametrised
        # circuit then serves all powers.
        circuit=np.zeros_like(rows) if plan.evolution.has_computed_powers else power_index,
        power=powers[power_index],
    )
    return settings.take(rng.permutation(rows))


def _row_counts(powers: Ints, wanted: Floats, calls: int) -> Ints:
    """Round each power's wanted number of rows to a whole number, and give it at least one.

    A row at the power k costs k calls. The total stays within `calls`, unless one row for each
    power already costs more.
    """
    spare_calls = max(0, calls - int(powers.sum()))
    further = np.maximum(wanted - 1, 0)
    further_calls = further @ powers
    if further_calls > spare_calls:
        further = further * spare_calls / further_calls
    return 1 + whole_rows(further, powers, spare_calls)

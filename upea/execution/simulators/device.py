"""Run a plan on upea's own model of a noisy device, built from the device's Qiskit `Target`.

The model has the gate and readout errors that the target states, T1 and T2 decay at all times, and
coherent errors that the target does not state. `device_steps` turns a circuit into a list of noisy
steps for each *group* of qubits that interacts with no other, and `trajectories` samples shots from
each group separately. This module divides that work among threads, and adds two errors that differ
between shots: detunings that vary in time, and readout crosstalk.

A *plan* holds parametrised circuits and a table of settings. Each *row* of the table gives values
for the parameters, and a number of shots. A *program* is one circuit with the rows that run it.

The shots are timed as on IBM's devices. The whole run is one shot loop, whose first *cycle* runs
one shot of every row, program by program, before the second cycle starts.
"""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.transpiler import Target

from upea.arrays import Floats, Ints, Rng
from upea.builders.plan import Histogram, Plan, Program
from upea.errors import InputError, excerpt
from upea.execution import base, timing
from upea.execution.base import Compiled, Device, LocalRunner, Quote
from upea.execution.catalog import FakeEntry, plain_name
from upea.execution.devices.fidelity import (
    coupled_pairs,
    known_couplings,
    measured_on,
    stated_couplings,
)
from upea.execution.devices.measured import surveyed_qubits, with_measured_rates
from upea.execution.devices.transpiling import check_capable, compile_for
from upea.execution.simulators.device_steps import NoisySteps, noisy_steps
from upea.execution.simulators.hidden import RADIANS_PER_SECOND_PER_KHZ, HiddenErrors
from upea.parallel import on_all_cores
from upea.progress import track
from upea.records.tables import Counts

# The sizes of a task are empirical choices. Each task has its own seed, so changing any of them
# changes the shots that a given seed produces.
# The work on one group, as steps times amplitudes times shots. It takes a fraction of a second.
_WORK_PER_TASK = 2**30
# A step's overhead makes it cost at least as much as this many amplitudes.
_MIN_AMPLITUDES_PER_STEP = 32
_MIN_SHOTS_PER_TASK = 64
_MAX_SHOTS_PER_TASK = 2**13
# Where every shot has angles of its own, a task holds at most this many, which take 32 MiB.
_MAX_ANGLES_PER_TASK = 2**22

# `trajectories` simulates this many shots at once. It is `lanes.LANES`, which is not imported here
# because that would load Numba.
_SHOTS_AT_ONCE = 16
# For each amplitude, a core holds 8 bytes for each of those shots, and an 8-byte cumulative sum.
_BYTES_PER_AMPLITUDE = (8 * _SHOTS_AT_ONCE + 8) * (os.cpu_count() or 1)

_cached_stated_couplings = lru_cache(maxsize=8)(stated_couplings)


class _Task(NamedTuple):
    """The work for one thread: `shots` shots of each of some `rows`, numbered within `program`.

    `first_shot` is the number of each row's shots that earlier tasks run.
    """

    program: Program
    groups: list[NoisySteps]
    rows: Ints
    first_shot: int
    shots: int
    seed: int


class DeviceRunner(LocalRunner):
    """Simulates a device, with all of its errors multiplied by `scale`.

    `device` is a Qiskit backend, which supplies the calibration data. `entry` is the backend's
    configuration in upea, which gives the sizes of the errors that the calibration lacks.
    """

    has_chip = True

    def __init__(self, name: str, device: Any, entry: FakeEntry, scale: float = 1.0) -> None:
        self.name = name
        self._device = device
        self._target = device.target
        self._entry = entry
        self._scale = scale
        # The ZZ coupling of each pair in Hz, as far as the device states it. Compiling uses it.
        if entry.stated_zz is True:
            self._couplings = _cached_stated_couplings(device)
        elif entry.stated_zz is False:
            self._couplings = {}
        else:
            self._couplings = dict.fromkeys(coupled_pairs(self._target), 1e3 * entry.stated_zz)
        # The rms change of each qubit's detuning from shot to shot.
        self._jitter_khz = np.full(self._target.num_qubits, entry.jitter_khz)
        for (qubit,), khz in measured_on(self._target, entry)["jitter_khz"].items():
            self._jitter_khz[qubit] = khz

    @cached_property
    def _measured_target(self) -> Target:
        """The device's target with the entry's measured lifetimes and gate errors."""
        return with_measured_rates(self._target, self._entry)

    @property
    def _true_target(self) -> Target:
        """The rates that the simulator uses, before `staleness` and `stale_qubits` multiply them.

        An entry that plans from a survey and also sets its own staleness stands for the surveyed
        device itself. Its measured rates then already include that factor.
        """
        entry = self._entry
        is_stale = entry.staleness != 1 or entry.stale_qubits
        return self._target if entry.measured_is_known and is_stale else self._measured_target

    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Transpile the plan as for the real device."""
        check_capable(plan, self._target)
        target, couplings = self._target, self._couplings
        if self._entry.measured_is_known:
            target = self._measured_target
            couplings = known_couplings(couplings, target, self._entry)
        return compile_for(
            plan,
            seed,
            target=target,
            level=self._entry.optimization_level,
            layout=self._entry.layout,
            surveyed=surveyed_qubits(self._entry),
            fast_measurements=True,
            couplings=couplings,
            noise_scale=self._scale,
        )

    def check_size(self, plan: Plan, qubits: int) -> None:
        """Raise `TooLargeError` if the state vectors of so many qubits would not fit in memory."""
        base.check_memory(qubits, plan, bytes_each=_BYTES_PER_AMPLITUDE)

    def chip(self, qubits: Sequence[int] | None) -> Device:
        """Return the whole simulated device, whichever `qubits` are asked for."""
        return Device(self._target, self._device.name, self._device)

    def calibration(self, qubits: Sequence[int]) -> tuple[Target, float]:
        return self._target, self._scale

    def quote(self, compiled: Compiled) -> Quote:
        """Return the QPU time and number of jobs that this run would take on IBM's real device.

        The quote is empty if the run exceeds IBM's limits, which do not apply to a simulation.
        """
        from upea.execution.ibm import limits

        with contextlib.suppress(InputError):
            return limits.Jobs(compiled, self._device, limits.Additions(), None).quote
        return Quote()

    def noisy_steps(self, compiled: Compiled, rng: Rng) -> Iterator[list[NoisySteps]]:
        """Draw the coherent errors once, and return each program's noisy steps, group by group."""
        hidden = HiddenErrors.draw(self._target, self._entry, self._scale, rng, self._couplings)
        # `staleness` is how many times worse the device is than its calibration data states.
        scale = self._scale * self._entry.staleness
        return (
            noisy_steps(program.circuit, self._true_target, hidden, scale)
            for program in compiled.programs
        )

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Simulate every row of every program on all cores, and yield each task's counts."""
        groups_of_programs = self.noisy_steps(compiled, rng)
        drift_amplitudes = rng.normal(size=(2, self._target.num_qubits))
        tasks = []
        programs = track(compiled.programs, f"Simulating on {self.name}", len(compiled.programs))
        for program, groups in zip(programs, groups_of_programs, strict=True):
            shots = compiled.plan.shots[program.rows]
            max_shots = _shots_per_task(groups)
            max_rows = max(1, max_shots // int(shots.max()))
            shots_done = np.zeros_like(shots)
            for rows, shots_per_row in base.in_batches(shots, max_rows, max_shots):
                first_shot, seed = int(shots_done[rows[0]]), base.draw_seed(rng)
                tasks.append(_Task(program, groups, rows, first_shot, shots_per_row, seed))
                shots_done[rows] += shots_per_row
        cycle = np.concatenate([program.rows for program in compiled.programs])
        run = partial(
            self._run_task,
            plan=compiled.plan,
            cycle_fractions=timing.loop_fractions(len(cycle))[cycle.argsort()],
            drift_amplitudes=drift_amplitudes,
        )
        yield from track(on_all_cores(run, tasks), f"Simulating on {self.name}", len(tasks))

    def _run_task(
        self, task: _Task, plan: Plan, cycle_fractions: Floats, drift_amplitudes: Floats
    ) -> Counts:
        """Sample each group of qubits separately, join their classical bits, and count outcomes.

        `cycle_fractions` has the share of a cycle that passes before each of the plan's rows runs.
        """
        # Imported here because loading Numba is slow, and a dry run does not need it.
        from upea.execution.simulators.trajectories import sample_bits

        program, groups, rows, first_shot, shots, seed = task
        rng = np.random.default_rng(seed)
        plan_rows = program.rows[rows]
        cycles = first_shot + np.arange(shots)
        total_shots = int(plan.shots[plan_rows[0]])  # the same for all the rows of a task
        bits = np.zeros((len(rows), shots, program.circuit.num_clbits), np.uint8)
        for group in groups:
            angles = program.values[np.ix_(rows, group.parameters)]
            if len(group.detuned_intervals):
                # Every shot has its own detunings, so it becomes a row with a single shot.
                times = (cycle_fractions[plan_rows, None] + cycles).ravel() / total_shots
                phases = self._varying_detuning_phases(group, times, drift_amplitudes, rng)
                angles = np.hstack([angles.repeat(shots, axis=0), phases])
                group_bits = sample_bits(group, angles, 1, rng)
            else:
                group_bits = sample_bits(group, angles, shots, rng)
            group_bits = group_bits.reshape(len(rows), shots, len(group.bits))
            bits[..., group.bits] = self._with_crosstalk(group_bits, group.neighbouring_bits, rng)
        if not plan.protocol.keeps_time:
            return plan.tally(plan_rows, _histograms(bits), program.copies)
        # A real device does not tell a row's place in the cycle, so the record does not have it.
        slices = timing.slice_numbers(timing.loop_fractions(total_shots)[cycles])
        return Counts.join(
            [
                plan.tally(plan_rows, _histograms(bits[:, slices == time]), program.copies, time)
                for time in np.unique(slices).tolist()
            ]
        )

    def _varying_detuning_phases(
        self, group: NoisySteps, times: Floats, drift_amplitudes: Floats, rng: Rng
    ) -> Floats:
        """Return the phases in radians that varying detunings add, indexed [shot, interval].

        The intervals are the group's `detuned_intervals`. `times` says when each shot runs, as a
        fraction t of the whole run. Besides its fixed detuning, a qubit then has

            drift_khz·(a₁·cos(π·t) + a₂·cos(2π·t)) + jitter_khz·g,

        where a₁ and a₂ are its two `drift_amplitudes`, and g is drawn anew for each shot. All three
        are standard normal. The cosines average to 0, so the fixed detuning is the run's mean.
        """
        interval_qubits, seconds = group.detuned_intervals.T
        qubits, qubit_index = np.unique(interval_qubits.astype(int), return_inverse=True)
        drift = np.cos(np.pi * np.outer(times, [1, 2])) @ drift_amplitudes[:, qubits]
        jitter = rng.normal(size=drift.shape)
        khz = self._entry.drift_khz * drift + self._jitter_khz[qubits] * jitter
        return np.asarray(-RADIANS_PER_SECOND_PER_KHZ * self._scale * khz[:, qubit_index] * seconds)

    def _with_crosstalk(
        self, bits: NDArray[np.uint8], neighbouring_bits: Ints, rng: Rng
    ) -> NDArray[np.uint8]:
        """Return `bits` [row, shot, bit] after readout crosstalk.

        In each pair of `neighbouring_bits`, either bit takes the other's value with the probability
        `readout_crosstalk`.
        """
        probability = self._entry.readout_crosstalk * self._scale
        if not probability:
            return bits
        result = bits.copy()
        for bit, neighbour in [*neighbouring_bits, *neighbouring_bits[:, ::-1]]:
            is_copied = rng.random(bits.shape[:2]) < probability
            result[..., bit] = np.where(is_copied, bits[..., neighbour], result[..., bit])
        return result


def _shots_per_task(groups: list[NoisySteps]) -> int:
    """Return the most shots that one task should simulate, to limit its time and its memory."""
    work_per_shot = sum(
        (len(group.steps) + 1) * max(2**group.qubits, _MIN_AMPLITUDES_PER_STEP) for group in groups
    )
    shots = _WORK_PER_TASK * len(groups) // work_per_shot
    shots = min(max(shots, _MIN_SHOTS_PER_TASK), _MAX_SHOTS_PER_TASK)
    num_intervals = max(len(group.detuned_intervals) for group in groups)
    if num_intervals:
        angles_per_shot = num_intervals + max(len(group.parameters) for group in groups)
        shots = min(shots, max(_MAX_ANGLES_PER_TASK // angles_per_shot, _SHOTS_AT_ONCE))
    return int(shots)


def _histograms(bits: NDArray[np.uint8]) -> list[Histogram]:
    """Count each row's outcomes. `bits` is indexed [row, shot, classical bit].

    An outcome is the integer whose bit i is classical bit i. It may be wider than 64 bits, so the
    shots are counted as byte strings.
    """
    packed = np.packbits(bits, axis=-1, bitorder="little")
    byte_strings = np.ascontiguousarray(packed).view(f"V{packed.shape[-1]}")[..., 0].tolist()
    return [
        {int.from_bytes(outcome, "little"): count for outcome, count in Counter(row).items()}
        for row in byte_strings
    ]


@cache
def fake_device(device: str) -> Any:
    """Return one of qiskit-ibm-runtime's fake backends, such as `FakeKingston` for "kingston"."""
    from qiskit_ibm_runtime import fake_provider

    for name in dir(fake_provider):
        is_device = name.startswith("Fake") and "Provider" not in name
        if is_device and plain_name(name) == plain_name(device):
            return getattr(fake_provider, name)()
    raise InputError(
        f"There is no fake device named {excerpt(device)} in qiskit-ibm-runtime. Set the backend's "
        "device to one that exists, such as kingston or fez."
    )

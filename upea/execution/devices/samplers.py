"""Run plans on a user's `BaseSamplerV2`.

A *plan* is the circuits of one run, with a table whose *rows* (or *settings*) each give one
circuit's parameter values and number of shots. A *PUB* is Qiskit's unit of work for a sampler: a
circuit with its sets of parameter values. A *histogram* maps each outcome, as an integer, to its
count. Besides the outcome, a circuit may measure *check* bits, which verify the system's state.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from upea.arrays import Ints, Rng
from upea.builders.circuits import CHECK_REGISTER, REGISTER
from upea.builders.plan import Histogram, Plan
from upea.errors import ExecutionError, InputError
from upea.execution import base, timing
from upea.execution.base import (
    Compiled,
    Device,
    LocalRunner,
    Quote,
    Runner,
    check_memory,
    draw_seed,
)
from upea.execution.devices import backends
from upea.execution.devices.audit import client_objection
from upea.execution.devices.ideal import as_built
from upea.execution.devices.transpiling import compile_for
from upea.records.tables import Counts

_FIXED_SEED = (
    "The sampler has a fixed seed that upea cannot change. If it replays the same random numbers "
    "for each setting, the shots are not independent and the interval is too narrow. Create the "
    "sampler without a seed."
)
# qiskit-ibm-runtime's local mode rounds angles to 5 decimals by default. This many keep about all
# the digits of a double.
_ANGLE_DECIMALS = 15


def backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    """Return the backend that a sampler wraps, or None. Each kind keeps it in its own way."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def sampler_mitigation(sampler: BaseSamplerV2 | None) -> tuple[bool, bool]:
    """Return whether a sampler's options turn on gate twirling, and dynamical decoupling."""
    options = getattr(sampler, "options", None)
    twirls = getattr(getattr(options, "twirling", None), "enable_gates", None)
    decouples = getattr(getattr(options, "dynamical_decoupling", None), "enable", None)
    return twirls is True, decouples is True


class SamplerRunner(LocalRunner):
    """Runs plans on any sampler.

    If the sampler wraps an Aer simulator, `aer_runner` is the runner for that simulator. It then
    compiles the plans and describes the noise, while the sampler still runs the jobs.
    """

    def __init__(self, sampler: BaseSamplerV2, aer_runner: Runner | None = None) -> None:
        self._sampler = sampler
        self._aer_runner = aer_runner
        self._backend = backend_of(sampler)
        self._is_statevector = isinstance(sampler, StatevectorSampler)
        self.name = type(sampler).__name__ if self._backend is None else str(self._backend.name)
        self.twirls, self.decouples = sampler_mitigation(sampler)
        if aer_runner is None:
            self.noiseless = self._is_statevector or isinstance(self._backend, BasicSimulator)
            self.may_cost = not self.noiseless
        else:
            self.noiseless = aer_runner.noiseless
            self.gate_errors = aer_runner.gate_errors
            self.wants_whole_circuits = aer_runner.wants_whole_circuits

    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Return the plan in the gates of the sampler's backend, or common gates if it has none."""
        if self._aer_runner is not None:
            if plan.copies != 1:
                raise InputError(
                    "A sampler on Aer would simulate all copies of the circuit as one large state. "
                    "Pass its backend in place of the sampler, or leave out copies."
                )
            return self._aer_runner.compile(plan, seed)
        if self._is_statevector:
            if plan.form.needs:  # a reset or a conditional gate
                raise InputError(
                    "StatevectorSampler cannot measure in mid-circuit. Use backend='aer', or a "
                    "static circuit (iterative=False and chained=False)."
                )
            check_memory(plan.qubits, plan)
            return as_built(plan, seed)
        if self._backend is not None:
            compiled = backends.compile_for_provider(plan, seed, self._backend)
        else:
            compiled = compile_for(plan, seed, basis_gates=["rz", "sx", "x", "cx", "if_else"])
        has_seed = isinstance(getattr(self._sampler, "seed", None), int)
        can_reseed = hasattr(self._sampler, "_seed")
        if has_seed and not can_reseed:
            return replace(compiled, notes=(*compiled.notes, _FIXED_SEED))
        return compiled

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        """Return the sampler's backend as a device, unless it has none or is a known simulator."""
        if self._backend is None or not self.may_cost:
            return None
        return Device(self._backend.target, self.name, self._backend)

    def calibration(self, qubits: Sequence[int]) -> tuple[Target, float] | None:
        if self._aer_runner is not None:
            return self._aer_runner.calibration(qubits)
        return super().calibration(qubits)

    def quote(self, compiled: Compiled) -> Quote:
        """Return no price, but an objection if the sampler is IBM's and would spoil a circuit."""
        options = getattr(self._sampler, "options", None)
        if not type(options).__module__.startswith("qiskit_ibm_runtime.options_models"):
            return Quote()
        pubs = [(program.circuit, program.values) for program in compiled.programs]
        as_written = compiled.plan.protocol.measures_device
        # This sets the options to those that a job would have. Nothing is drawn from the seed.
        with self._reseeded(np.random.default_rng(0)):
            objection = client_objection(pubs, options, self._backend, as_written=as_written)
        return Quote(objection=objection)

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Run every row, and yield each job's counts. A simulator is reseeded for each job."""
        if objection := self.quote(compiled).objection:
            raise InputError(objection)
        plan = compiled.plan
        # Aer has neither limits on a job nor transpiler stages that need to be respected.
        provider_backend = None if self._aer_runner else self._backend
        limits = self._job_limits(plan, provider_backend)
        finish = backends.final_stages(provider_backend)
        for number, job in enumerate(backends.jobs_of(compiled, limits, self.name)):
            with backends.failures_of(self.name), self._reseeded(rng):
                bits = self._run_job(job, plan.protocol.measured_bits, finish)
            times = None
            if plan.protocol.keeps_time:  # a sampler is taken to order its shots as IBM's do
                times = timing.slice_numbers(timing.loop_fractions(job.shots), number)
            rows = job.program.rows[job.rows]
            found = histograms_of(bits, np.full(len(rows), job.shots), times)
            yield plan.tally(rows[found.rows], found.histograms, job.program.copies, found.times)

    def _job_limits(self, plan: Plan, backend: BackendV2 | None) -> backends.JobLimits:
        """Return the backend's limits, tightened so that no two shots share random numbers."""
        max_rows, max_shots = backends.job_limits(backend)
        # Noise or a mid-circuit operation may make a simulator run, and seed, each shot alone.
        if not self.noiseless or plan.form.needs:
            max_shots = min(max_shots, base.MAX_SHOTS_SHOT_BY_SHOT)
        # A seeded sampler of unknown make may replay its random numbers for each row of a job.
        is_known = isinstance(self._sampler, StatevectorSampler | AerSampler | BackendSamplerV2)
        if not is_known and isinstance(getattr(self._sampler, "_seed", None), int):
            max_rows = 1
        return backends.JobLimits(max_rows, max_shots)

    def _run_job(
        self,
        job: backends.PlannedJob,
        bits_per_copy: int,
        finish: Callable[[QuantumCircuit], QuantumCircuit] | None,
    ) -> BitArray:
        """Run one job, and return the shots of each of its rows.

        The rows go in one PUB, unless the provider's transpiler stages (`finish`) must see each
        bound circuit. `bits_per_copy` is the width of one circuit's outcome, without check bits.
        """
        program, rows, shots = job
        if finish is None:
            pubs, sets_per_pub = [(program.circuit, program.values[rows])], len(rows)
        else:
            pubs, sets_per_pub = backends.bound_circuits(program, rows, finish), 1
        results = self._sampler.run(pubs, shots=shots).result()
        if len(results) != len(pubs):
            raise ExecutionError(
                f"The sampler ran {len(results) * sets_per_pub} of {len(rows)} settings. "
                f"{backends.WRONG_SIZE_ADVICE}"
            )
        parts = [
            bits_of(
                result,
                sets=sets_per_pub,
                shots=shots,
                outcome_bits=bits_per_copy * program.copies,
                total_bits=program.circuit.num_clbits,
            )
            for result in results
        ]
        return BitArray.concatenate(parts)

    @contextlib.contextmanager
    def _reseeded(self, rng: Rng) -> Iterator[None]:
        """Give the sampler a new seed from `rng` for one job, and restore its settings afterwards.

        With a fixed seed, a sampler would repeat the same random numbers in every job.
        """
        sampler, options = self._sampler, getattr(self._sampler, "options", None)
        # Each change is an object, the name of one of its attributes, and the temporary value.
        changes: list[tuple[Any, str, Any]] = []
        if self._is_statevector:
            changes = [(sampler, "_seed", rng)]
        elif isinstance(sampler, AerSampler) or isinstance(getattr(sampler, "_seed", None), int):
            changes = [(sampler, "_seed", draw_seed(rng))]
        elif isinstance(sampler, BackendSamplerV2) and _takes_seed(sampler.backend):
            changes = [(options, "seed_simulator", draw_seed(rng) % backends.SEED_LIMIT)]
        elif options is not None and hasattr(options, "twirling"):
            # This is qiskit-ibm-runtime's sampler in local mode. The last two changes keep its
            # twirling from rounding the shots up.
            changes = [
                (options.simulator, "seed_simulator", draw_seed(rng)),
                (options.simulator, "angle_decimals", _ANGLE_DECIMALS),
                (options.twirling, "shots_per_randomization", 1),
                (options.twirling, "num_randomizations", "auto"),
            ]
        with contextlib.ExitStack() as stack:
            for owner, name, value in changes:
                if hasattr(owner, name):
                    stack.callback(setattr, owner, name, getattr(owner, name))
                    setattr(owner, name, value)
            yield


def bits_of(
    result: Any, *, sets: int, shots: int, outcome_bits: int, total_bits: int | None = None
) -> BitArray:
    """Return the shots of each parameter set in one PUB's result, with any check bits on top.

    The result must have so many parameter `sets`, each of so many `shots`. Its outcomes must have
    `outcome_bits`, and together with the check bits `total_bits`, if that is given.
    """
    bits: BitArray = result.data[REGISTER]
    has_right_size = (bits.size, bits.num_shots, bits.num_bits) == (sets, shots, outcome_bits)
    if CHECK_REGISTER in result.data:
        bits = BitArray.concatenate_bits([bits, result.data[CHECK_REGISTER]])
    if not has_right_size or total_bits not in (None, bits.num_bits):
        raise ExecutionError(
            f"The sampler returned {bits.size} settings of {bits.num_shots} shots and "
            f"{bits.num_bits} bits, where {sets} of {shots} shots and {total_bits or outcome_bits} "
            f"bits were asked for. {backends.WRONG_SIZE_ADVICE}"
        )
    return BitArray(bits.array.reshape(sets, shots, -1), bits.num_bits)


class Histograms(NamedTuple):
    """Histograms, each with the index of its row and the number of its slice of time."""

    histograms: list[Histogram]
    rows: Ints
    times: Ints


def histograms_of(bits: BitArray, row_shots: Ints, times: Ints | None) -> Histograms:
    """Count the outcomes of each row in each slice of time.

    `row_shots` has the shots that each row needs. A row takes as many consecutive parameter sets of
    `bits` as hold those shots, and any surplus is dropped. `times` has the slice of each shot,
    indexed [set, shot] or just [shot]. Without it, each row gets one histogram.
    """
    shots = bits.num_shots
    all_shots = bits.array.reshape(bits.size * shots, -1)
    all_times = None if times is None else np.broadcast_to(times, (bits.size, shots)).ravel()
    sets_per_row = -(-row_shots // shots)  # rounded up
    starts = (sets_per_row.cumsum() - sets_per_row) * shots
    histograms, rows, slices = [], [], []
    for row, (start, stop) in enumerate(zip(starts, starts + row_shots, strict=True)):
        own_shots = all_shots[start:stop]
        by_time = {0: own_shots}
        if all_times is not None:
            own_times = all_times[start:stop]
            by_time = {time: own_shots[own_times == time] for time in set(own_times.tolist())}
        for time, outcomes in by_time.items():
            histograms.append(BitArray(outcomes, bits.num_bits).get_int_counts())
            rows.append(row)
            slices.append(time)
    return Histograms(histograms, np.array(rows), np.array(slices))


def _takes_seed(backend: BackendV2) -> bool:
    """Return whether a backend accepts the run option `seed_simulator`."""
    return isinstance(backend, AerSimulator) or hasattr(backend.options, "seed_simulator")

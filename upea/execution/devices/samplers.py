"""Run plans on a user's `BaseSamplerV2`."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from upea.arrays import Ints, Rng
from upea.builders.circuits import CHECK_REGISTER, REGISTER
from upea.builders.plan import Histogram, Plan
from upea.errors import ExecutionError, InputError
from upea.execution import base
from upea.execution.base import Compiled, Device, LocalRunner, Runner, check_memory, draw_seed
from upea.execution.devices import backends
from upea.execution.devices.ideal import as_built
from upea.execution.devices.transpiling import compile_for
from upea.records.tables import Counts

_FIXED_SEED = (
    "The sampler has a fixed seed that upea cannot change. If it replays the same random numbers "
    "for each setting, the shots are not independent and the interval is too narrow."
)


def backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    """Return the backend behind a sampler, which each kind of sampler keeps in its own way."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def own_mitigation(sampler: BaseSamplerV2 | None) -> tuple[bool, bool]:
    """Return whether a sampler's options have it twirl gates, and decouple."""
    options = getattr(sampler, "options", None)
    twirls = getattr(getattr(options, "twirling", None), "enable_gates", None)
    decouples = getattr(getattr(options, "dynamical_decoupling", None), "enable", None)
    return twirls is True, decouples is True


class SamplerRunner(LocalRunner):
    """Any sampler. `simulated` compiles for the Aer simulator behind it, if that is what it has."""

    def __init__(self, sampler: BaseSamplerV2, simulated: Runner | None = None) -> None:
        self._sampler, self._simulated, self._backend = sampler, simulated, backend_of(sampler)
        self._is_statevector = isinstance(sampler, StatevectorSampler)
        self.name = type(sampler).__name__ if self._backend is None else str(self._backend.name)
        ideal = self._is_statevector or isinstance(self._backend, BasicSimulator)
        self.noiseless = ideal if simulated is None else simulated.noiseless
        self.gate_errors = simulated.gate_errors if simulated else "coherent"
        self.twirls, self.decouples = own_mitigation(sampler)
        self.wants_whole_circuits = simulated is not None and simulated.wants_whole_circuits
        self.may_cost = simulated is None and not ideal

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if self._simulated is not None:
            if plan.copies != 1:
                raise InputError("a sampler would simulate all copies as one: pass its backend")
            return self._simulated.compile(plan, seed)
        if self._is_statevector:
            if plan.form.needs:
                raise InputError(
                    "StatevectorSampler cannot measure in mid-circuit: use backend='aer', or the "
                    "static form without chained rounds"
                )
            check_memory(plan.qubits, plan)
            return as_built(plan, seed)
        if self._backend is not None:
            compiled = backends.compile_for_provider(plan, seed, self._backend)
        else:
            compiled = compile_for(plan, seed, basis_gates=["rz", "sx", "x", "cx", "if_else"])
        stuck = isinstance(getattr(self._sampler, "seed", None), int)
        if stuck and not hasattr(self._sampler, "_seed"):
            return replace(compiled, notes=(*compiled.notes, _FIXED_SEED))
        return compiled

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        if self._backend is None or not self.may_cost:
            return None
        return Device(self._backend.target, self.name, self._backend)

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        plan = compiled.plan
        safe = self.noiseless and not plan.form.needs
        max_shots = base.MAX_SHOTS_A_ROW if safe else base.MAX_SHOTS_SHOT_BY_SHOT
        known = isinstance(self._sampler, StatevectorSampler | AerSampler | BackendSamplerV2)
        # A seeded sampler of unknown make may replay its numbers for each row of a job.
        replays = not known and isinstance(getattr(self._sampler, "_seed", None), int)
        most = backends.job_limits(None if self._simulated else self._backend)
        finish = None if self._simulated else backends.final_stages(self._backend)
        limits = 1 if replays else most[0], min(max_shots, most[1])
        for program, rows, shots in backends.jobs_of(compiled, *limits, self.name):
            with backends.failures_of(self.name), self._reseeded(rng):
                if finish is None:
                    pubs, each = [(program.circuit, program.values[rows])], len(rows)
                else:
                    pubs, each = backends.bound_circuits(program, rows, finish), 1
                results = self._sampler.run(pubs, shots=shots).result()
                widths = plan.protocol.measured_bits * program.copies, program.circuit.num_clbits
                histograms = [h for x in results for h in histograms_of(x, each, shots, *widths)]
                if len(histograms) != len(rows):
                    raise ExecutionError(f"it ran {len(histograms)} of {len(rows)} settings")
            yield plan.tally(program.rows[rows], histograms, program.copies)

    @contextlib.contextmanager
    def _reseeded(self, rng: Rng) -> Iterator[None]:
        """Give one job its own random numbers: with a fixed seed, samplers repeat theirs."""
        sampler, options = self._sampler, getattr(self._sampler, "options", None)
        changes: list[tuple[Any, str, Any]] = []
        if self._is_statevector:
            changes = [(sampler, "_seed", rng)]
        elif isinstance(sampler, AerSampler) or isinstance(getattr(sampler, "_seed", None), int):
            changes = [(sampler, "_seed", draw_seed(rng))]
        elif isinstance(sampler, BackendSamplerV2) and _takes_seed(sampler.backend):
            changes = [(options, "seed_simulator", draw_seed(rng) % 2**31)]
        elif options is not None and hasattr(options, "twirling"):  # Runtime's, in local mode
            changes = [
                (options.simulator, "seed_simulator", draw_seed(rng)),
                (options.simulator, "angle_decimals", 15),
                (options.twirling, "shots_per_randomization", 1),
                (options.twirling, "num_randomizations", "auto"),
            ]
        with contextlib.ExitStack() as stack:
            for owner, name, value in changes:
                if hasattr(owner, name):
                    stack.callback(setattr, owner, name, getattr(owner, name))
                    setattr(owner, name, value)
            yield


def histograms_of(
    result: Any, rows: int, shots: int, width: int, with_check: int | None, kept: Ints | None = None
) -> list[Histogram]:
    """Return each row's classical bits from one PUB's result, which must have the size asked.

    `width` is that of the outcome, and `with_check` that of all the bits, if it is known. `kept`
    gives the shots of each histogram, where one takes several rows or only part of one.
    """
    bits: BitArray = result.data[REGISTER]
    found = (bits.size, bits.num_shots, bits.num_bits)
    if CHECK_REGISTER in result.data:
        bits = BitArray.concatenate_bits([bits, result.data[CHECK_REGISTER]])
    if found != (rows, shots, width) or with_check not in (None, bits.num_bits):
        raise ExecutionError(
            f"it returned {bits.size} settings of {bits.num_shots} shots and {bits.num_bits} bits, "
            f"where {rows} of {shots} shots and {with_check or width} bits were asked for"
        )
    every = bits.array.reshape(rows * shots, -1)
    sizes = np.full(rows, shots) if kept is None else kept
    ends = (-(-sizes // shots) * shots).cumsum()
    return [
        BitArray(every[start : start + size], bits.num_bits).get_int_counts()
        for start, size in zip([0, *ends[:-1]], sizes, strict=True)
    ]


def _takes_seed(backend: BackendV2) -> bool:
    return isinstance(backend, AerSimulator) or hasattr(backend.options, "seed_simulator")

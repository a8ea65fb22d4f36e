"""Run plans on a user's `BaseSamplerV2`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from upea.builders.circuits import REGISTER
from upea.builders.plan import Histogram, Plan, tally
from upea.errors import ExecutionError, InputError, excerpt
from upea.execution import base
from upea.execution.aer import AerRunner, check_memory
from upea.execution.base import Compiled, LocalRunner, batches, draw_seed
from upea.execution.transpiling import as_built, compile_for
from upea.progress import track
from upea.record import Counts

_ROWS_A_JOB = 1024
_FIXED_SEED = (
    "The sampler has a fixed seed that upea cannot change. If it replays the same random numbers "
    "for each setting, the shots are not independent and the interval is too narrow."
)


def backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    """Return the backend behind a sampler, which each kind of sampler keeps in its own way."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


class SamplerRunner(LocalRunner):
    """Any sampler. `simulated` compiles for the Aer simulator behind it, if that is what it has."""

    def __init__(self, sampler: BaseSamplerV2, simulated: AerRunner | None = None) -> None:
        self._sampler, self._simulated, self._backend = sampler, simulated, backend_of(sampler)
        self._is_statevector = isinstance(sampler, StatevectorSampler)
        self.name = type(sampler).__name__ if self._backend is None else str(self._backend.name)
        ideal = self._is_statevector or isinstance(self._backend, BasicSimulator)
        self.noiseless = ideal if simulated is None else simulated.noiseless

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if self._simulated is not None:
            return self._simulated.compile(plan, seed)
        if self._is_statevector:
            if plan.protocol.iterative or plan.protocol.chained_rounds > 1:
                raise InputError(
                    "StatevectorSampler cannot measure in mid-circuit: use backend='aer', or the "
                    "static form without chained rounds"
                )
            check_memory(plan.qubits)
            return as_built(plan, plan.circuit)
        if self._backend is not None:
            compiled = compile_for(plan, seed, target=self._backend.target)
        else:
            compiled = compile_for(plan, seed, basis_gates=["rz", "sx", "x", "cx", "if_else"])
        stuck = isinstance(getattr(self._sampler, "seed", None), int)
        if stuck and not hasattr(self._sampler, "_seed"):
            return replace(compiled, notes=(_FIXED_SEED,))
        return compiled

    def sample(self, compiled: Compiled, rng: np.random.Generator) -> Counts:
        plan = compiled.plan
        assert compiled.circuit is not None
        safe = self.noiseless and not base.is_dynamic(compiled.circuit)
        max_shots = base.MAX_SHOTS_A_ROW if safe else base.MAX_SHOTS_SHOT_BY_SHOT
        known = isinstance(self._sampler, StatevectorSampler | AerSampler | BackendSamplerV2)
        # A seeded sampler of unknown make may replay its numbers for each row of a job.
        replays = not known and isinstance(getattr(self._sampler, "_seed", None), int)
        jobs = list(batches(plan.shots, 1 if replays else _ROWS_A_JOB, max_shots))
        parts = []
        for rows, shots in track(jobs, f"Running on {self.name}", len(jobs)):
            try:
                with self._reseeded(rng):
                    pub = (compiled.circuit, compiled.values[rows])
                    result = self._sampler.run([pub], shots=shots).result()
            except Exception as error:  # any provider's, so of any class
                raise ExecutionError(f"{self.name} failed: {excerpt(error, 300)}") from error
            parts.append(tally(plan.protocol, rows, histograms_of(result, len(rows), shots)))
        return Counts.join(parts)

    @contextlib.contextmanager
    def _reseeded(self, rng: np.random.Generator) -> Iterator[None]:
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


def histograms_of(result: Any, rows: int, shots: int) -> list[Histogram]:
    """Return each row's outcomes from a sampler's result, which must have the size asked for."""
    bits: BitArray = result[0].data[REGISTER]
    if bits.size != rows or bits.num_shots != shots:
        raise ExecutionError(
            f"the sampler returned {bits.size} settings of {bits.num_shots} shots, "
            f"where {rows} of {shots} were asked for"
        )
    bits = bits.reshape(rows)
    return [bits.get_int_counts(row) for row in range(rows)]


def _takes_seed(backend: BackendV2) -> bool:
    return isinstance(backend, AerSimulator) or hasattr(backend.options, "seed_simulator")

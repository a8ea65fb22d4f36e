"""Run plans on any provider's `BackendV2`, with its own stages. Not every one keeps each shot."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import generate_preset_pass_manager

from upea.arrays import Ints, Rng
from upea.builders.plan import Histogram, Plan, Program
from upea.errors import ExecutionError, InputError, excerpt
from upea.execution import base
from upea.execution.base import Compiled, Device, LocalRunner, draw_seed, in_batches
from upea.execution.catalog import DeviceEntry
from upea.execution.devices.fidelity import known_couplings, stated_couplings
from upea.execution.devices.transpiling import compile_for
from upea.progress import track
from upea.records.tables import Counts

_ROWS_A_JOB = 1024


class BackendRunner(LocalRunner):
    """A backend, with the options of each of its jobs."""

    def __init__(self, backend: BackendV2, run_options: Mapping[str, Any] | None = None) -> None:
        self._backend, self._options = backend, dict(run_options or {})
        self.name, self.noiseless = str(backend.name), isinstance(backend, BasicSimulator)
        self.may_cost = self.has_chip = not self.noiseless

    def compile(self, plan: Plan, seed: int) -> Compiled:
        return compile_for_provider(plan, seed, self._backend)

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        return None if self.noiseless else Device(self._backend.target, self.name, self._backend)

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        plan, seeded = compiled.plan, hasattr(self._backend.options, "seed_simulator")
        max_rows, max_shots = job_limits(self._backend)
        if seeded and (plan.form.needs or not self.noiseless):
            max_shots = min(max_shots, base.MAX_SHOTS_SHOT_BY_SHOT)
        if seeded and not self.noiseless and compiled.outlook.fidelity is None:
            max_rows = 1  # a simulator of unknown make may replay its seed for each circuit
        finish = final_stages(self._backend)
        for program, rows, shots in jobs_of(compiled, max_rows, max_shots, self.name):
            options = self._options | ({"seed_simulator": draw_seed(rng) % 2**31} if seeded else {})
            with failures_of(self.name):
                circuits = bound_circuits(program, rows, finish)
                result = self._backend.run(circuits, **options | {"shots": shots}).result()
                if len(result.results) != len(rows):
                    raise ExecutionError(f"it ran {len(result.results)} of {len(rows)} circuits")
                width = program.circuit.num_clbits
                histograms = [_histogram(result, n, shots, width) for n in range(len(rows))]
            yield plan.tally(program.rows[rows], histograms, program.copies)


def job_limits(backend: BackendV2 | None) -> tuple[int, int]:
    """Return the most circuits and shots in a job, which each provider states in its own way."""
    stated = [backend]
    with contextlib.suppress(Exception):
        stated.append(backend.configuration())  # type: ignore[union-attr]
    allowed = getattr(getattr(backend, "options", None), "validator", {}).get("shots")
    rows = [getattr(x, name, None) for x in stated for name in ("max_circuits", "max_experiments")]
    shots = [getattr(x, "max_shots", None) for x in stated]
    shots += allowed[1:] if isinstance(allowed, tuple) else []

    def least(limits: list[Any], most: int) -> int:
        stated = (float(each) for each in limits if isinstance(each, Real))
        return min([most, *(int(each) for each in stated if 1 <= each < most)])

    return least(rows, _ROWS_A_JOB), least(shots, base.MAX_SHOTS_A_ROW)


def jobs_of(
    compiled: Compiled, max_rows: int, max_shots: int, name: str
) -> Iterator[tuple[Program, Ints, int]]:
    """Yield each job's program, its rows in that program, and their shots, with a progress bar."""
    jobs = [
        (program, *batch)
        for program in compiled.programs
        for batch in in_batches(compiled.plan.shots[program.rows], max_rows, max_shots)
    ]
    # A job runs one circuit. Their first rows are in a random order, which the jobs take on.
    jobs.sort(key=lambda job: job[0].rows[job[1][0]] if len(compiled.programs) > 1 else 0)
    return track(jobs, f"Running on {name}", len(jobs))


def bound_circuits(
    program: Program, rows: Ints, finish: Callable[[QuantumCircuit], QuantumCircuit] | None
) -> list[QuantumCircuit]:
    """Return a circuit for each row, with a name of its own."""
    circuits = [program.circuit.assign_parameters(values) for values in program.values[rows]]
    for row, circuit in zip(program.rows[rows], circuits, strict=True):
        circuit.name = f"upea_{row}"
    return circuits if finish is None else list(map(finish, circuits))


@contextlib.contextmanager
def failures_of(name: str) -> Iterator[None]:
    """Raise our error in place of a provider's, which may be of any class."""
    try:
        yield
    except Exception as error:
        raise ExecutionError(f"{name} failed: {excerpt(error, 300)}") from error


def _histogram(result: Any, index: int, shots: int, width: int) -> Histogram:
    data = result.data(index)
    counts = result.get_counts(index) if "counts" in data else Counter(result.get_memory(index))
    keys = [str(key).replace(" ", "") for key in counts]
    # Without a header that gives the width, Qiskit leaves leading zeros out.
    padded = any(key.startswith("0") and len(key) > 1 for key in keys)
    if any(len(key) > width or (padded and len(key) < width) for key in keys):
        raise ExecutionError(
            f"it returned {max(map(len, keys))} bits, where {width} were asked for"
        )
    if (total := sum(counts.values())) != shots or any(count % 1 for count in counts.values()):
        raise ExecutionError(f"it returned {total} shots, where {shots} were asked for")
    return {int(key, 2): int(count) for key, count in zip(keys, counts.values(), strict=True)}


def compile_for_provider(
    plan: Plan, seed: int, backend: BackendV2, measured: DeviceEntry | None = None, **options: Any
) -> Compiled:
    """Transpile with the provider's own translation, if that can take unbound parameters."""
    target, entry = backend.target, measured or DeviceEntry()
    options["couplings"] = known_couplings(stated_couplings(backend), target, entry)
    if hasattr(backend, "get_translation_stage_plugin"):
        method = backend.get_translation_stage_plugin()
        with contextlib.suppress(TypeError, InputError):
            return compile_for(plan, seed, target=target, translation_method=method, **options)
    return compile_for(plan, seed, target=backend.target, **options)


def final_stages(backend: BackendV2 | None) -> Callable[[QuantumCircuit], QuantumCircuit] | None:
    """Return the provider's translation and scheduling, if it has its own.

    They may bring angles into the device's range, so they must see each setting's values.
    """
    names = [n for n in ("translation", "scheduling") if hasattr(backend, f"get_{n}_stage_plugin")]
    if not names:
        return None
    manager = generate_preset_pass_manager(0, backend=backend)
    stages = [stage for name in names if (stage := getattr(manager, name)) is not None]

    def finished(circuit: QuantumCircuit) -> QuantumCircuit:
        for stage in stages:
            circuit = stage.run(circuit)
        return circuit

    return finished

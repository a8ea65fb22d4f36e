"""Run plans on any provider's `BackendV2`, through the provider's own transpiler stages.

A *plan* is the circuits of one run, with a table whose *rows* each give one circuit's parameter
values and number of shots. A *program* is one of those circuits together with its rows. A
*histogram* maps each outcome, as an integer, to its count. Results are read as counts, since not
every provider reports single shots.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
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
from upea.execution.devices.measured import surveyed_qubits, with_measured_rates
from upea.execution.devices.transpiling import compile_for
from upea.progress import track
from upea.records.tables import Counts

# The most circuits in a job, unless the provider allows fewer. It is a round figure, which weighs
# the overhead of more jobs against the memory for bound circuits and the work lost if a job fails.
_MAX_ROWS_PER_JOB = 1024
# Seeds for other simulators stay below this, so that they fit a signed 32-bit integer.
SEED_LIMIT = 2**31

WRONG_SIZE_ADVICE = (
    "Such a result cannot be used. Check that the backend runs circuits unchanged, or use another."
)


class JobLimits(NamedTuple):
    """The most rows in one job, and the most shots of each."""

    rows: int
    shots: int


class PlannedJob(NamedTuple):
    """One job: a program, which of its rows to run (counted within it), and the shots of each."""

    program: Program
    rows: Ints
    shots: int


class BackendRunner(LocalRunner):
    """Runs plans through `backend.run`, and passes `run_options` with every job."""

    def __init__(self, backend: BackendV2, run_options: Mapping[str, Any] | None = None) -> None:
        self._backend = backend
        self._run_options = dict(run_options or {})
        self.name = str(backend.name)
        self.noiseless = isinstance(backend, BasicSimulator)
        self.may_cost = self.has_chip = not self.noiseless

    def compile(self, plan: Plan, seed: int) -> Compiled:
        return compile_for_provider(plan, seed, self._backend)

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        """Return the backend as a device, unless it is Qiskit's noiseless simulator."""
        return None if self.noiseless else Device(self._backend.target, self.name, self._backend)

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Run every row as a bound circuit, and yield each job's counts as it finishes."""
        takes_seed = hasattr(self._backend.options, "seed_simulator")
        limits = self._simulator_limits(compiled) if takes_seed else job_limits(self._backend)
        finish = final_stages(self._backend)
        circuits_run = 0
        for program, rows, shots in jobs_of(compiled, limits, self.name):
            options = self._run_options | {"shots": shots}
            if takes_seed:
                options["seed_simulator"] = draw_seed(rng) % SEED_LIMIT
            with failures_of(self.name):
                circuits = bound_circuits(program, rows, finish)
                result = self._backend.run(circuits, **options).result()
                if len(result.results) != len(rows):
                    raise ExecutionError(
                        f"The backend ran {len(result.results)} of {len(rows)} circuits. "
                        f"{WRONG_SIZE_ADVICE}"
                    )
                width = program.circuit.num_clbits
                histograms = [_histogram(result, n, shots, width) for n in range(len(rows))]
            # Counts do not tell the order of single shots, so each circuit is one slice of time.
            times = circuits_run + np.arange(len(rows)) if compiled.plan.protocol.keeps_time else 0
            circuits_run += len(rows)
            yield compiled.plan.tally(program.rows[rows], histograms, program.copies, times)

    def _simulator_limits(self, compiled: Compiled) -> JobLimits:
        """Return limits under which no two shots of a seeded simulator share random numbers."""
        max_rows, max_shots = job_limits(self._backend)
        # Noise or a mid-circuit operation may make the simulator run, and seed, each shot alone.
        if compiled.plan.form.needs or not self.noiseless:
            max_shots = min(max_shots, base.MAX_SHOTS_SHOT_BY_SHOT)
        # A simulator that states no errors is of unknown make, and may reuse one seed for every
        # circuit of a job.
        if not self.noiseless and compiled.outlook.fidelity is None:
            max_rows = 1
        return JobLimits(max_rows, max_shots)


def job_limits(backend: BackendV2 | None) -> JobLimits:
    """Return the tightest limits on a job among upea's own and any that the backend states.

    Providers state them in different ways: as attributes of the backend or of its configuration,
    or as the allowed range of the option `shots`.
    """
    sources = [backend]
    with contextlib.suppress(Exception):
        sources.append(backend.configuration())  # type: ignore[union-attr]
    row_limits = [
        getattr(source, name, None)
        for source in sources
        for name in ("max_circuits", "max_experiments")
    ]
    shot_limits = [getattr(source, "max_shots", None) for source in sources]
    shot_range = getattr(getattr(backend, "options", None), "validator", {}).get("shots")
    if isinstance(shot_range, tuple):
        shot_limits += shot_range[1:]
    return JobLimits(
        rows=_tightest(row_limits, _MAX_ROWS_PER_JOB),
        shots=_tightest(shot_limits, base.MAX_SHOTS_PER_ROW),
    )


def _tightest(limits: list[Any], default: int) -> int:
    """Return the least of `default` and the limits, ignoring any that is not a number from 1 up."""
    numbers = (float(limit) for limit in limits if isinstance(limit, Real))
    return min((int(limit) for limit in numbers if 1 <= limit < default), default=default)


def jobs_of(compiled: Compiled, limits: JobLimits, name: str) -> Iterator[PlannedJob]:
    """Yield the jobs that together run the plan, with a progress bar for the backend `name`."""
    jobs = [
        PlannedJob(program, rows, shots)
        for program in compiled.programs
        for rows, shots in in_batches(compiled.plan.shots[program.rows], limits.rows, limits.shots)
    ]
    if len(compiled.programs) > 1:
        # The plan's rows are shuffled, so that a drift does not line up with the circuits' depth.
        # A job runs a single circuit, so the jobs inherit that order through their first rows.
        jobs.sort(key=lambda job: job.program.rows[job.rows[0]])
    return track(jobs, f"Running on {name}", len(jobs))


def bound_circuits(
    program: Program, rows: Ints, finish: Callable[[QuantumCircuit], QuantumCircuit] | None
) -> list[QuantumCircuit]:
    """Return a uniquely named circuit for each of these rows, with its parameter values bound.

    Each circuit is then passed through `finish`, if that is given.
    """
    circuits = [program.circuit.assign_parameters(values) for values in program.values[rows]]
    for row, circuit in zip(program.rows[rows], circuits, strict=True):
        circuit.name = f"upea_{row}"
    return circuits if finish is None else list(map(finish, circuits))


@contextlib.contextmanager
def failures_of(name: str) -> Iterator[None]:
    """Turn any exception into an `ExecutionError` that names the backend and quotes the cause."""
    try:
        yield
    except Exception as error:
        raise ExecutionError(
            f"A job on {name} failed: {excerpt(error, 300)}. Remove that cause and run again, or "
            "choose another backend."
        ) from error


def _histogram(result: Any, index: int, shots: int, width: int) -> Histogram:
    """Return the histogram of one circuit of a result, which must have these shots and bits."""
    data = result.data(index)
    counts = result.get_counts(index) if "counts" in data else Counter(result.get_memory(index))
    keys = [str(key).replace(" ", "") for key in counts]
    # Qiskit leaves out leading zeros unless the result's header gives the width. So a short key
    # proves a wrong width only if some key shows that the zeros are there.
    is_padded = any(key.startswith("0") and len(key) > 1 for key in keys)
    if any(len(key) > width or (is_padded and len(key) < width) for key in keys):
        raise ExecutionError(
            f"The backend returned {max(map(len, keys))} bits, where {width} were asked for. "
            f"{WRONG_SIZE_ADVICE}"
        )
    total = sum(counts.values())
    has_fractions = any(count % 1 for count in counts.values())
    if total != shots or has_fractions:
        raise ExecutionError(
            f"The backend returned counts that add up to {total} shots, where whole counts of "
            f"{shots} shots were asked for. {WRONG_SIZE_ADVICE}"
        )
    return {int(key, 2): int(count) for key, count in zip(keys, counts.values(), strict=True)}


def compile_for_provider(
    plan: Plan,
    seed: int,
    backend: BackendV2,
    entry: DeviceEntry | None = None,
    *,
    fast_measurements: bool = False,
    provider_twirls: bool = False,
) -> Compiled:
    """Return the plan transpiled for a backend, with the provider's translation stage if it works.

    Such a stage may fail on unbound parameters, and Qiskit's own then takes its place. `entry` is
    the backend's settings from `backends.yaml`: its optimization level, layout and measurements.
    """
    entry = entry or DeviceEntry()
    transpile = partial(
        compile_for,
        plan,
        seed,
        target=with_measured_rates(backend.target, entry),
        level=entry.optimization_level,
        layout=entry.layout,
        surveyed=surveyed_qubits(entry),
        fast_measurements=fast_measurements,
        couplings=known_couplings(stated_couplings(backend), backend.target, entry),
        provider_twirls=provider_twirls,
    )
    if hasattr(backend, "get_translation_stage_plugin"):
        method = backend.get_translation_stage_plugin()
        with contextlib.suppress(TypeError, InputError):
            return transpile(translation_method=method)
    return transpile()


def final_stages(backend: BackendV2 | None) -> Callable[[QuantumCircuit], QuantumCircuit] | None:
    """Return a function that runs the provider's own translation and scheduling on a circuit.

    The result is None if the provider has neither stage. The stages may wrap angles into the
    device's range, so they must run on each circuit after its parameters are bound.
    """
    names = [n for n in ("translation", "scheduling") if hasattr(backend, f"get_{n}_stage_plugin")]
    if not names:
        return None
    manager = generate_preset_pass_manager(0, backend=backend)
    stages = [getattr(manager, name) for name in names]

    def run_stages(circuit: QuantumCircuit) -> QuantumCircuit:
        for stage in stages:
            if stage is not None:
                circuit = stage.run(circuit)
        return circuit

    return run_stages

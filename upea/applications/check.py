"""`check_device`: one submission of known answers, which tests what upea assumes of a device.

It is a scan. Its first member holds the circuits of `check_circuits.py`, whose outcomes are
certain. The other members are ordinary estimates of known phases, which test the intervals.
`reports/check.py` turns the record into verdicts.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypedDict, Unpack, cast

import numpy as np
from qiskit.circuit.library import PhaseGate

from upea.analysis import conclude
from upea.applications.check_circuits import QUBITS_WITHOUT_A_CHIP, CheckCircuit, CheckDesign
from upea.arrays import Rng
from upea.builders.forms import Hadamard
from upea.builders.plan import Plan, Program
from upea.errors import InputError, UpeaWarning
from upea.evolution.base import NoSystem
from upea.execution.base import Compiled, Runner, draw_seed
from upea.execution.simulators.shortcut import ShortcutRunner
from upea.experiment import Experiment, Membership
from upea.files import PathLike
from upea.formatting import counted
from upea.launch import Launch
from upea.options import Choices, Options
from upea.problems.phase import PhaseProblem
from upea.progress import Working
from upea.records import schema
from upea.records.record import Record
from upea.records.tables import Counts, Settings
from upea.reports.check import CheckReport
from upea.reports.results import Preview
from upea.scan import Scan
from upea.synthesis.controls import Qubits

# The check is planned for this QPU time. The rest of the promised 15 s is for the estimate's error.
_PLANNED_SECONDS = 14.0


class _Size(NamedTuple):
    """The most patterns, the numbers of lines and known phases, and the shots of each.

    All rows of a job on IBM's service have the same shots. They have few, since each row of a phase
    has one twirl, and more than 16 shots of it would let coherent errors spoil the coverage. So a
    circuit gets more shots by running each of its rows `repeats` times.
    """

    patterns: int
    lines: int
    phases: int
    repeats: int
    row_shots: int = 16

    @property
    def offsets(self) -> int:
        """The offsets of a phase. Each has one row with the mirror, and one without."""
        return 4 * self.repeats

    @property
    def phase_shots(self) -> int:
        return 2 * self.offsets * self.row_shots


# The check takes the first of these that fits its time. The first fits IBM's usual pause of 250 µs
# between shots, and the fourth a pause of 4 ms.
_SIZES = (
    _Size(patterns=14, lines=8, phases=20, repeats=4),
    _Size(patterns=14, lines=8, phases=20, repeats=2),
    _Size(patterns=8, lines=8, phases=12, repeats=1),
    _Size(patterns=2, lines=4, phases=4, repeats=1),
    _Size(patterns=2, lines=4, phases=4, repeats=1, row_shots=8),
)


class CheckOptions(TypedDict, total=False):
    """The options of `check_device`."""

    backends_file: PathLike | None
    noise_scale: float | None
    seed: int | np.random.Generator | None
    confidence: float
    out: PathLike | None
    overwrite: bool


def check_device(backend: Any, **options: Unpack[CheckOptions]) -> CheckReport:
    """Test upea's assumptions about a device, by running circuits whose answers are known.

    The check is planned to take at most 15 seconds of QPU time.

    Args:
        backend: A name, a backend, a sampler or a noise model.
        options: `seed`, `backends_file`, `noise_scale`, `confidence`, `out` and `overwrite`.

    Returns:
        The report, with `passed`, a `table` that has a row for each test, and the `record`. None of
        them holds account details.

    Example:
        >>> upea.check_device("aer", seed=1).passed
        True
    """
    report: Any = conclude(DeviceCheck(backend, **options).run())
    assert isinstance(report, CheckReport)
    return report


class DeviceCheck(Scan):
    """A planned run of `check_device`, with the `preview`, `run` and `submit` of an `Experiment`.

    It takes the same arguments as `check_device`.
    """

    _purpose = "check"

    def __init__(self, backend: Any, **options: Unpack[CheckOptions]) -> None:
        names = CheckOptions.__optional_keys__
        if unsupported := options.keys() - names:
            raise InputError(
                f"a check takes only the options {', '.join(sorted(names))}, and not "
                f"{min(unsupported)}: leave it out"
            )
        self._set_up(cast(Options, {"backend": backend, **options}), is_labelled=True)
        self._runner = super()._chosen_runner()
        if isinstance(self._runner, ShortcutRunner):
            raise InputError(
                f"the backend {self._runner.name} runs no circuits, so there is nothing to check: "
                "choose a device, a model of one such as realistic_kingston, or aer"
            )
        rng = np.random.default_rng(self.seed)
        with Working("Planning"):
            design = self._design()
            size, self._circuits = self._affordable(design, rng)
        lines = design.lines(size.lines)
        # A phase needs a counting qubit beside the system's, so a single qubit gets none.
        self._phases = rng.random(size.phases if len(lines[0]) > 1 else 0).tolist()
        problems: dict[schema.Label, tuple[PhaseProblem, Options]] = {}
        for number, phase in enumerate(self._phases):
            own = _options_on(lines[number % len(lines)], size, has_chip=design.has_chip)
            problems[f"phase {number + 1}"] = _problem_of(phase), own
        self._members["circuits"] = self._circuits
        self._add_problems(problems)

    def _chosen_runner(self) -> Runner:
        return self._runner

    def _design(self) -> CheckDesign:
        """Return the design for the device. IBM's is chosen as for any run, unless it is named."""
        try:
            calibration = self._runner.calibration(QUBITS_WITHOUT_A_CHIP)
        except InputError:
            if not self.is_remote:
                raise
            # Transpiling a first plan settles the choice of device.
            options = {"bits": 2, "copies": 1, "seed": self.seed}
            first = Experiment._within(Membership(self._runner, None), _problem_of(0.3), options)
            _ = first._compiled
            calibration = self._runner.calibration(QUBITS_WITHOUT_A_CHIP)
        return CheckDesign(*calibration or (None, 1.0))

    def _affordable(self, design: CheckDesign, rng: Rng) -> tuple[_Size, "_KnownCircuits"]:
        """Return the largest size that fits the time, or else the smallest, and its circuits."""
        runner, seed = self._runner, draw_seed(rng)
        for size in _SIZES:
            circuits = list(design.circuits(design.lines(size.lines), size.patterns, rng))
            repeated = [each.with_rows_repeated(size.repeats) for each in circuits]
            member = _KnownCircuits(runner, repeated, size.row_shots, seed)
            quote = runner.quote(member._compiled)
            if quote.seconds is None:
                # Other backends get each row as a circuit of its own, so few rows are quicker. The
                # odd shot keeps the timetable from dividing them into rows like those of a phase.
                row_shots = size.repeats * size.row_shots + 1
                return size, _KnownCircuits(runner, circuits, row_shots, seed)
            # A phase's circuit is shorter than most of these, so this errs on the safe side.
            shot_seconds = (quote.seconds - quote.overhead) / member._compiled.plan.shots.sum()
            if quote.seconds + shot_seconds * size.phase_shots * size.phases <= _PLANNED_SECONDS:
                break
        return size, member

    def _before_running(self) -> None:
        # The user did not choose these problems, so advice on them would not help.
        with warnings.catch_warnings(action="ignore", category=UpeaWarning):
            super()._before_running()

    def _scan_run(
        self, records: list[Record], slots: tuple[tuple[schema.Slot, ...], ...]
    ) -> schema.Run:
        """Add the known answers, and drop what the members say of a user's files and devices."""
        private = {"options": None, "notes": ()}
        records = [
            replace(each, runs=tuple(run.model_copy(update=private) for run in each.runs))
            for each in records
        ]
        run = super()._scan_run(records, slots)
        assert run.scan is not None
        known = schema.KnownAnswers(circuits=self._circuits.known, phases=tuple(self._phases))
        return run.model_copy(update={"scan": run.scan.model_copy(update={"known": known})})

    @property
    def _notes(self) -> tuple[str, ...]:
        return ()

    def _preview(self, t_count: bool) -> Preview:
        """Return the dry run: what the check would cover, and what it would cost."""
        preview = self._circuits._preview(t_count)
        plans = [member._compiled.plan for member in self._members.values()]
        if self._is_joined:
            plans, quote = [self._compiled.plan], self._runner.quote(self._compiled)
            preview = replace(
                preview,
                qpu_seconds=quote.seconds,
                jobs=quote.jobs,
                warnings=tuple(filter(None, (*quote.cautions, quote.objection))),
            )
        qubits = {qubit for circuit in self._circuits.known for qubit in circuit.qubits}
        extent = (
            f"The check runs {len(self._circuits.known)} circuits whose ideal outcomes are known, "
            f"on {counted(len(qubits), 'qubit')} in all, and estimates {len(self._phases)} known "
            "phases."
        )
        return replace(
            preview,
            shots=sum(int(plan.shots.sum()) for plan in plans),
            settings=sum(len(plan.shots) for plan in plans),
            notes=(extent, *self._runner.remarks),
        )


def _problem_of(phase: float) -> PhaseProblem:
    return PhaseProblem(PhaseGate(2 * np.pi * phase), "1")


def _options_on(line: Qubits, size: _Size, *, has_chip: bool) -> Options:
    """Return the options of a known phase, whose register takes all but one qubit of the line."""
    return {
        "bits": len(line) - 1,
        "shots": size.phase_shots,
        "offsets": size.offsets,
        "layout": line if has_chip else None,
    }


class _KnownCircuits(Launch):
    """The member of a check that holds its circuits with certain outcomes.

    The column `mirror` of its settings is 1 in the rows that are sensitive to coherent errors.
    """

    def __init__(
        self, runner: Runner, circuits: Sequence[CheckCircuit], row_shots: int, seed: int
    ) -> None:
        self._runner, self._circuits, self._row_shots, self.seed = runner, circuits, row_shots, seed
        self.known = tuple(each.known for each in circuits)

    @property
    def _choices(self) -> Choices:
        return Choices()

    @cached_property
    def _compiled(self) -> Compiled:
        circuits = self._circuits
        numbers = np.repeat(range(len(circuits)), [len(each.values) for each in circuits])
        settings = Settings(
            offset=np.zeros(len(numbers)),
            mirror=np.concatenate([each.is_sensitive for each in circuits]),
            shots=np.full(len(numbers), self._row_shots),
            replicate=numbers,
            circuit=numbers,
        )
        programs = tuple(
            Program(each.circuit, np.flatnonzero(numbers == number), each.values)
            for number, each in enumerate(circuits)
        )
        bits = circuits[0].circuit.num_clbits
        # A plan needs a form, although the circuits are already built.
        form = Hadamard(NoSystem(), schema.Protocol(bits=bits, form="check"))
        return Compiled(Plan(form, settings, noiseless=False), programs, schema.Cost(qubits=bits))

    def _preview(self, t_count: bool) -> Preview:
        if t_count:
            raise InputError(
                "a check runs a device's own gates, so it has no T count: leave out t_count"
            )
        plan = self._compiled.plan
        shots, cost = int(plan.shots.sum()), self._compiled.cost
        return Preview(self._runner.name, plan.protocol.bits, shots, len(plan.shots), cost)

    def _run(self, remote: schema.Remote | None = None, cautions: Sequence[str] = ()) -> schema.Run:
        return schema.Run(backend=self._runner.name, powers="repeated", seed=str(self.seed))

    def _record(self, counts: Counts, run: schema.Run) -> Record:
        plan = self._compiled.plan
        return Record(schema.Quantity(kind="check"), plan.protocol, plan.settings, counts, (run,))

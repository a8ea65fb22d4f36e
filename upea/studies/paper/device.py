"""Run the paper's comparison of PEA and UPEA on a device, as one scan.

Each *point* is one run of a counting register, at a known phase or a known marked fraction. PEA
and UPEA get the same shots and the same measures against noise, so that they differ only in the
random offset. `inference/paper/comparison.py` turns the record into figures and verdicts.
"""

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from upea.errors import InputError
from upea.execution.base import RemoteRunner
from upea.execution.devices.backends import SEED_LIMIT
from upea.experiment import Experiment, Membership
from upea.files import PathLike, make_directory
from upea.inference.paper.comparison import MIN_POINTS
from upea.options import MAX_SHOTS, Options, checked
from upea.problems.base import Problem
from upea.progress import Working, notify
from upea.records import schema
from upea.records.record import Record
from upea.records.schema import Label, Run
from upea.reports.results import Preview
from upea.reports.studies import PERIODS
from upea.scan import MAX_PROBLEMS, Scan
from upea.sizing.drafts import Sharing
from upea.studies.methods import one_qubit_problem
from upea.studies.paper.sources import BITS
from upea.studies.service import announce_cost, resumed

# By default a point gets so many shots. Its standard error is then about a seventh of PEA's bias.
_USUAL_SHOTS = 8192
# It gets fewer where a device would otherwise run more than so many in all, which take about 20 s.
_MAX_SHOTS_IN_ALL = 2**16
# With fewer shots, figure 5 would have too few estimates at a point to give it an error.
_MIN_SHOTS = 256
# More counting qubits than this leave a device no signal, and PEA a bias too small to measure.
_MAX_BITS = 8
_RECORD_NAME = "record.json"
_METHODS: tuple[schema.Method, ...] = ("pea", "upea")
# Any phase whose powers are not multiples of a quarter turn, which would take fewer gates.
_TYPICAL_PHASE = 0.3

_COMPUTED_POWERS = (
    "U is a phase gate or a Grover operator on one qubit, and its powers are computed and not "
    "repeated. The run therefore tests the offsets and the inverse QFT, but not long evolutions."
)


class Design(BaseModel):
    """The options that decide what is measured. The record keeps them, to tell studies apart."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)

    backend: str
    phases: Annotated[int, Field(ge=0, le=MAX_PROBLEMS // 4)] = 32
    fractions: Annotated[int, Field(ge=0, le=MAX_PROBLEMS // 4)] = 16
    bits: Annotated[int, Field(ge=2, le=_MAX_BITS)] = BITS
    shots: Annotated[int, Field(ge=_MIN_SHOTS, le=MAX_SHOTS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    noise_scale: Annotated[float, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _has_a_curve(self) -> Self:
        sizes = [size for size in (self.phases, self.fractions) if size]
        if min(sizes, default=0) < MIN_POINTS:
            raise ValueError(
                f"phases and fractions must each be at least {MIN_POINTS}, or one of them 0"
            )
        return self

    def check_is_that_of(self, record: Record, path: Path) -> None:
        """Raise `InputError` unless a saved record is that of this very study."""
        scan = record.runs[0].scan
        stored = scan.study if scan and scan.purpose == "paper" else None
        if stored == self.model_dump():
            return
        content = "something other than the paper's figures"
        if stored:
            changes = [f"{x}={stored.get(x)}" for x, y in self if stored.get(x) != y]
            content = f"a run with other options ({', '.join(changes)})"
        raise InputError(
            f"{path} holds {content}: choose another folder for --out, or replace that run with "
            "--overwrite"
        )


class _Conditions(NamedTuple):
    """The options that suit the backend, and the number of points that it can run at once."""

    options: dict[str, Any]
    places: int


class PaperOnDevice(Scan):
    """The paper's figures 4, 5 and 7 on any backend, with `preview`, `run` and `submit`.

    `upea.analyze` or `upea.collect` turns its record into a report, which has `claims`, a `table`
    of the points, `plot()`, and `save(folder)`.

    Args:
        backend: A name or a Qiskit object, as for any other run.
        backends_file: A backends.yaml that defines more names.
        out: The file for the record.
        overwrite: Whether to replace that file if it exists.
        design: `phases` (32) and `fractions` (16) are the numbers of true values, of which one may
            be 0. `shots` is for each method at each value. The others are `bits` (4), `seed` (0)
            and `noise_scale`.

    Example:
        >>> study = upea.studies.PaperOnDevice("exact", phases=4, fractions=0, shots=1024)
        >>> upea.analyze(study.run()).claims.verdict[0]
        'holds'
    """

    _purpose = "paper"

    def __init__(
        self,
        backend: Any,
        *,
        backends_file: PathLike | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        **design: float | None,
    ) -> None:
        name = backend if isinstance(backend, str) else type(backend).__name__
        self._design = checked(Design, {"backend": name, **design})
        options: Options = {
            "backend": backend,
            "backends_file": backends_file,
            "noise_scale": self._design.noise_scale,
            "bits": self._design.bits,
            "seed": self._design.seed,
            "out": out,
            "overwrite": overwrite,
        }
        self._set_up(options, is_labelled=True)
        self._add_problems(_points(self._design))

    @cached_property
    def _conditions(self) -> _Conditions:
        """Find what UPEA gets on this backend by default, so that PEA can be given the same."""
        runner, problem = self._runner, one_qubit_problem("random_phase", _TYPICAL_PHASE)
        options: dict[str, Any] = {"bits": self._design.bits, "seed": self._design.seed}
        with Working("Planning"):
            compiled = self._experiment(problem, options, None)._compiled
            places = self._count_places(problem, options)
        suitable = {
            "mirror": not runner.noiseless,
            "twirl": compiled.twirled,
            "decouple": compiled.decoupled,
            "verify": compiled.plan.check is not None,
        }
        return _Conditions(suitable, places)

    def _count_places(self, problem: Problem, options: dict[str, Any]) -> int:
        """Return how many of a problem's circuits fit on the backend's chip at once."""
        if not self._runner.has_chip:
            return 1
        try:
            return len(self._experiment(problem, options, Sharing(1, None))._compiled.copies)
        except InputError:  # the backend couples all pairs, or cannot place copies otherwise
            return 1

    def _shots(self, points: int) -> int:
        """Return the shots of each point: the user's, or else a power of 2 that is affordable."""
        if self._design.shots or not self._is_joined:
            return self._design.shots or _USUAL_SHOTS
        affordable = _MAX_SHOTS_IN_ALL / math.ceil(points / self._conditions.places)
        return min(max(1 << int(math.log2(affordable)), _MIN_SHOTS), _USUAL_SHOTS)

    def _member(
        self, label: Label, problem: Problem, options: dict[str, Any], count: int
    ) -> tuple[Experiment, None]:
        """Return a point's experiment. It has one place at a time, so all have equal shots."""
        options = {"shots": self._shots(count)} | self._conditions.options | options
        shares_chip = self._conditions.places > 1
        return self._experiment(problem, options, Sharing(count, 1) if shares_chip else None), None

    def _experiment(
        self, problem: Problem, options: dict[str, Any], sharing: Sharing | None
    ) -> Experiment:
        """Return an experiment on the study's runner, which shares the chip if so asked."""
        if sharing:
            options = options | {"copies": "auto"}
        experiment = Experiment._within(Membership(self._runner, None, sharing), problem, options)
        # With one seed, all points are routed alike, so that no method or value has luckier gates.
        experiment._drafter.transpiler.seed = self.seed % SEED_LIMIT
        return experiment

    def _scan_run(self, records: list[Record], slots: tuple[tuple[schema.Slot, ...], ...]) -> Run:
        run = super()._scan_run(records, slots)
        assert run.scan is not None
        scan = run.scan.model_copy(update={"study": self._design.model_dump()})
        return run.model_copy(update={"scan": scan, "notes": self._notes})

    @property
    def _notes(self) -> tuple[str, ...]:
        return (_COMPUTED_POWERS, *(super()._notes if self._is_joined else ()))

    def _preview(self, t_count: bool) -> Preview:
        """Return the dry run, without the single points' notes, which name options of their own."""
        design = self._design
        points = (
            f"The study runs PEA and UPEA at {design.phases} phases and {design.fractions} marked "
            f"fractions, with {self._shots(len(self._members)):,} shots for each method at each "
            "value."
        )
        preview = super()._preview(t_count)
        notes = (points, *self._notes, *self._runner.remarks)
        # No call of U runs as such, and the forecast is for an estimator that is not used here.
        cost = preview.cost.model_copy(update={"unitary_calls": None})
        return replace(preview, notes=notes, cost=cost, total_calls=0, expected_stderr=None)

    def _write_ahead(self, runner: RemoteRunner) -> Path:
        announce_cost(self)
        return super()._write_ahead(runner)


def record_in(
    folder: PathLike,
    backend: str,
    backends_file: PathLike | None,
    design: dict[str, Any],
    *,
    overwrite: bool,
    wait: bool,
) -> Record | Path:
    """Return the study's record in a folder, and run the study only if that record is not there.

    Without `wait`, the jobs are only submitted, and the result is the record's path.
    """
    path = Path(folder).expanduser() / _RECORD_NAME
    if path.exists() and not overwrite:
        earlier = Record.load(path)
        checked(Design, {"backend": backend, **design}).check_is_that_of(earlier, path)
        notify(
            f"{path} already holds this run on {earlier.runs[0].backend}, so it is not repeated. "
            "For a new one, add --overwrite."
        )
        record = resumed(path, backend, backends_file, wait=wait)
        return record if wait or not record.jobs else path
    study = PaperOnDevice(
        backend, backends_file=backends_file, out=path, overwrite=overwrite, **design
    )
    if not (wait or study.is_remote):
        raise InputError(
            f"only IBM's service has a queue, and {backend} runs immediately: leave out --no-wait"
        )
    make_directory(folder)
    return study.run() if wait else study.submit()


def _points(design: Design) -> dict[Label, tuple[Problem, Options]]:
    """Return each point's problem and its own options, labelled (kind, method, true value).

    The true values are the midpoints of equal parts of their range. That leaves out the ends, at
    which a circuit loses most of its gates, and so would meet less noise than the others.
    """

    def midpoints(count: int, stop: float) -> list[float]:
        return [float(x) for x in np.linspace(0, stop, 2 * count + 1)[1::2]]

    points: dict[Label, tuple[Problem, Options]] = {}
    for method in _METHODS:
        for phase in midpoints(design.phases, PERIODS / 2**design.bits):
            problem = one_qubit_problem("random_phase", phase)
            points["phase", method, phase] = problem, {"method": method}
    for method in _METHODS:
        for fraction in midpoints(design.fractions, 1):
            problem = one_qubit_problem("random_amplitude", fraction)
            # Grover's start state is no eigenstate, so error-free shots would fail verification.
            points["count", method, fraction] = problem, {"method": method, "verify": False}
    return points

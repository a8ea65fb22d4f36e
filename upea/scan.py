"""Many problems in one submission and one record.

Each problem is planned as if it ran alone, as a *member* of the scan. On a device, or wherever
shots may cost money, `execution/timetable.py` then joins the members' circuits. A free simulator
with no chip gains nothing from that, so it runs the members one by one, each with its shortcuts.
"""

import contextlib
import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from upea.errors import InputError, UpeaWarning, excerpt
from upea.evolution.base import fingerprint
from upea.execution.base import Compiled, Quote, Runner
from upea.execution.choose import choose_runner
from upea.execution.timetable import Timetable, arrange
from upea.experiment import Experiment, Membership
from upea.formatting import counted
from upea.launch import Launch, versions
from upea.options import Choices, Options, checked
from upea.problems.base import Problem
from upea.progress import Working, track
from upea.records import schema
from upea.records.record import Record
from upea.records.scans import member_records
from upea.records.schema import Label, Place, Run
from upea.records.tables import Counts, Settings
from upea.reports.results import Preview
from upea.reports.scans import by_label, plain_label
from upea.sizing.drafts import Sharing
from upea.sizing.extension import fresh_seed
from upea.sizing.qpu_time import NO_ESTIMATE, affordable_shots, check_budget, likely_shots

Problems = Mapping[Any, Problem] | Iterable[Problem]

# A larger scan would take hours to plan, and its record gigabytes.
MAX_PROBLEMS = 2000
# A scan has only one round in which to reach a precision, and a forecast from few shots is rough.
# So problems that share the chip get at least these, which take a fifth of a job's overhead.
_FEWEST_SHARED_SHOTS = 2048
# The options that concern the submission as a whole, and that its members therefore do not get.
_OWN_OPTIONS = ("out", "overwrite", "qpu_seconds")


class Scan(Launch):
    """A planned run of `estimate_many`, with the `preview`, `run` and `submit` of an `Experiment`.

    It takes the same arguments as `estimate_many`.

    Example:
        >>> problems = [upea.CountProblem("a | b"), upea.CountProblem("a & b")]
        >>> upea.Scan(problems, shots=64).preview().shots
        128
    """

    # What the record is for, which decides the kind of its result.
    _purpose: schema.Purpose = "estimates"

    def __init__(self, problems: Problems, **options: Unpack[Options]) -> None:
        labelled = _labelled(problems)
        self._set_up(options, is_labelled=_has_labels(problems))
        self._add_problems({label: (each, {}) for label, each in labelled.items()})

    def _set_up(self, options: Options, *, is_labelled: bool) -> None:
        """Check the options, and open the saved scan that they may ask to extend."""
        # "paper" stands for other options, which depend on the problem.
        plain = {**options, "method": "upea"} if options.get("method") == "paper" else options
        given = checked(Choices, plain)
        check_budget(given)
        self._options, self._is_labelled = options, is_labelled
        self._members: dict[Label, Launch] = {}
        self._saved: dict[Label, Record] = {}
        self.seed = secrets.randbits(63) if given.seed is None else given.seed
        if given.extend is not None:
            self._old = Record.load(given.extend)
            if self._old.runs[0].scan is None:
                raise InputError(
                    f"{given.extend} is the record of a single problem. Extend it with that "
                    "problem's own function, such as estimate_phase"
                )
            self._saved = member_records(self._old)
            self.seed = fresh_seed(self._old, given.seed)
            if given.out is None:
                given = given.but(out=given.extend, overwrite=True)
        self._given = given

    def _add_problems(self, problems: Mapping[Label, tuple[Problem, Options]]) -> None:
        """Make an experiment of each problem. All of them share one runner, and so one device."""
        given = self._given
        if self._saved and repr(list(problems)) != repr(list(self._saved)):  # 1 is not 1.0
            raise InputError(
                f"{given.extend} is a scan of {len(self._saved)} problems, with the labels "
                f"{excerpt(list(self._saved), 100)}. Give the same labels in that order"
            )
        self._runner = self._chosen_runner()
        self._is_joined = self._runner.has_chip or self._runner.may_cost
        shared: dict[str, Any] = {x: y for x, y in self._options.items() if x not in _OWN_OPTIONS}
        if given.qpu_seconds:
            if not self._runner.has_chip:
                raise InputError(NO_ESTIMATE)
            shared["shots"] = likely_shots(given.qpu_seconds)
            if given.ladder is None and not given.extend:
                shared["ladder"] = "auto"
        seeds = np.random.default_rng(self.seed).integers(2**63, size=len(problems)).tolist()
        refusals = []
        for seed, (label, (problem, own)) in track(
            zip(seeds, problems.items(), strict=True), "Planning", len(problems)
        ):
            options = shared | dict(own) | {"seed": seed}
            with _naming(label):
                self._members[label], refusal = self._member(label, problem, options, len(problems))
            refusals.append(refusal)
        if given.copies not in (None, 1) and all(refusals):
            raise InputError(str(refusals[0]))

    def _chosen_runner(self) -> Runner:
        """Return the runner of the backend that the options name, or else the saved scan does."""
        given = self._given
        kept: dict[str, Any] = {}
        if self._saved:
            kept = next(iter(self._saved.values())).runs[-1].options or {}
            if "backend" in given.model_fields_set and not isinstance(given.backend, str):
                kept = {}
        names = ("backend", "backends_file", "noise_scale")
        chosen = {name: kept[name] for name in names if name in kept}
        chosen |= {
            name: getattr(given, name) for name in given.model_fields_set.intersection(names)
        }
        choices = checked(Choices, chosen)
        return choose_runner(choices.backend, choices.backends_file, choices.noise_scale)

    def _member(
        self, label: Label, problem: Problem, options: dict[str, Any], count: int
    ) -> tuple[Experiment, InputError | None]:
        """Return a problem's experiment, and the reason if it cannot share the chip as asked."""
        given, old = self._given, self._saved.get(label)
        if not self._is_joined:
            return Experiment._within(Membership(self._runner, old), problem, options), None
        copies = options.get("copies")
        if copies is None and old is not None:
            copies = (old.runs[-1].options or {}).get("copies", 1)
        elif copies is None:
            leaves_shots_open = given.qpu_seconds or (given.precision and not given.shots)
            copies = "auto" if leaves_shots_open and self._runner.has_chip else 1
        refusal = None
        if copies != 1:
            sharing = Sharing(count, None if copies == "auto" else int(copies), self.seed)
            membership = Membership(self._runner, old, sharing)
            try:
                member = Experiment._within(membership, problem, options | {"copies": copies})
                _ = member.plan
                return member, None
            except InputError as error:
                if copies != "auto":
                    raise
                refusal = error
        member = Experiment._within(Membership(self._runner, old), problem, options | {"copies": 1})
        _ = member.plan
        return member, refusal

    @property
    def _choices(self) -> Choices:
        return self._given

    @property
    def _experiments(self) -> dict[Label, Experiment]:
        return {label: x for label, x in self._members.items() if isinstance(x, Experiment)}

    @cached_property
    def _timetable(self) -> Timetable:
        """The joined circuits, with the shots that a precision or a budget of time calls for."""
        given, experiments = self._given, self._experiments
        if given.precision:
            # Problems that run side by side take as long as the longest, so all get its shots.
            sharing = {label: x for label, x in experiments.items() if x.plan.shares_chip}
            needed = [each._chosen.shots for each in sharing.values()]
            self._resize(sharing, max([given.shots or _FEWEST_SHARED_SHOTS, *needed]))
        if not given.qpu_seconds:
            return self._arranged()
        latest: dict[int, Timetable] = {}

        def quote_for(shots: int) -> Quote:
            latest.clear()  # a timetable is large
            self._resize(experiments, shots)
            latest[shots] = self._arranged()
            return self._runner.quote(latest[shots].compiled)

        shots = affordable_shots(given.qpu_seconds, likely_shots(given.qpu_seconds), quote_for)
        if shots not in latest:
            quote_for(shots)
        return latest[shots]

    @staticmethod
    def _resize(experiments: Mapping[Label, Experiment], shots: int) -> None:
        for label, experiment in experiments.items():
            with _naming(label):
                experiment._resize(shots)

    def _arranged(self) -> Timetable:
        """Transpile every member, and join their circuits."""
        # The first plan to be transpiled settles an open choice of device, so it is the widest.
        widths = {label: each.plan.qubits for label, each in self._experiments.items()}
        labels = sorted(self._members, key=lambda label: -widths.get(label, 0))
        for label in track(labels, "Transpiling", len(labels)):
            with _naming(label):
                self._check_can_join(self._members[label]._compiled)
        members = [member._compiled for member in self._members.values()]
        if len({self._runner.twirls_in(each.plan.evolution) for each in members}) > 1:
            raise InputError(
                "IBM's twirl suits only some of these problems, and a job has it on or off for "
                "all. Set twirling to none in backends.yaml, and upea will twirl them itself"
            )
        counts = {x._sharing.copies for x in self._experiments.values() if x._sharing}
        return arrange(
            members,
            np.random.default_rng(self.seed),
            copies=max(filter(None, counts), default=None),
            # A precision was forecast for each problem's own number of places.
            may_mix_widths=not self._given.precision,
        )

    @staticmethod
    def _check_can_join(member: Compiled) -> None:
        if member.plan.protocol.shares_state:
            raise InputError(
                "a chained run cannot share a submission on a device. Use chained=False, or run "
                "this problem alone"
            )

    @property
    def _compiled(self) -> Compiled:
        return self._timetable.compiled

    def _before_running(self) -> None:
        if self._is_joined and (self._given.qpu_seconds or self._given.precision):
            _ = self._timetable  # it settles the members' shots
        found: dict[Label, list[str]] = {}
        for label, member in track(self._members.items(), "Checking", len(self._members)):
            with _naming(label), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UpeaWarning)
                member._before_running()
            found[label] = [str(x.message) for x in caught if x.category is UpeaWarning]
        for text in by_label(found):
            warnings.warn(text, UpeaWarning, stacklevel=5)

    def _gathered(self) -> Record:
        if self._is_joined:
            return super()._gathered()
        self._before_running()
        records = []
        with warnings.catch_warnings(action="ignore", category=UpeaWarning):  # already given
            for member in track(self._members.values(), "Running", len(self._members)):
                records.append(member._continued(member._gathered()))
        protocol = schema.Protocol.of_scan([each.protocol for each in records])
        zero = np.zeros(1, np.int64)
        no_circuit = Settings(offset=np.zeros(1), mirror=zero, shots=zero, replicate=zero)
        return self._pooled(protocol, no_circuit, Counts(), self._scan_run(records, slots=()))

    def _run(self, remote: schema.Remote | None = None, cautions: Sequence[str] = ()) -> Run:
        timetable = self._timetable
        records = [
            member._record(Counts(), _on_copies(member._run(), copies))
            for member, copies in zip(self._members.values(), timetable.copies, strict=True)
        ]
        changes = {"remote": remote, "warnings": tuple(cautions), "notes": self._notes}
        return self._scan_run(records, timetable.slots).model_copy(update=changes)

    def _scan_run(self, records: list[Record], slots: tuple[tuple[schema.Slot, ...], ...]) -> Run:
        members = tuple(
            schema.Member(label=label, record=record.to_dict())
            for label, record in zip(self._members, records, strict=True)
        )
        scan = schema.Scan(
            purpose=self._purpose, is_labelled=self._is_labelled, members=members, slots=slots
        )
        return Run(backend=self._runner.name, seed=str(self.seed), versions=versions(), scan=scan)

    def _record(self, counts: Counts, run: Run) -> Record:
        plan = self._compiled.plan
        return self._pooled(plan.protocol, plan.settings, counts, run)

    def _pooled(
        self, protocol: schema.Protocol, settings: Settings, counts: Counts, run: Run
    ) -> Record:
        """Return the record of this run, added to the saved scan if there is one."""
        labels = fingerprint("scan", repr(list(self._members)))
        quantity = schema.Quantity(kind="scan", fingerprint=labels)
        record = Record(quantity, protocol, settings, counts, (run,))
        return record if self._old is None else self._old + record

    @property
    def _description(self) -> str:
        return counted(len(self._members), "problem") if self._purpose == "estimates" else ""

    @property
    def _notes(self) -> tuple[str, ...]:
        """How the problems share the device, in words."""
        count, timetable = len(self._members), self._timetable
        copies = [len(each) for each in timetable.copies if each]
        if not copies:
            return (f"The {count} problems are interleaved in time.",)
        at_once = max(program.copies for program in timetable.compiled.programs)
        return (
            f"Of the {count} problems, {len(copies)} run side by side and move around the chip, "
            f"on up to {at_once} groups of qubits at once.",
        )

    def _preview(self, t_count: bool) -> Preview:
        """Return the dry run: the total cost, and the figures of the hardest problem."""
        quote, notes = Quote(), self._runner.remarks
        if self._is_joined:
            with Working("Estimating the QPU time"):
                quote = self._runner.quote(self._compiled)
            notes = (*self._notes, *self._runner.remarks)
        previews = {}
        for label, member in track(self._members.items(), "Previewing", len(self._members)):
            with _naming(label):
                previews[label] = member._preview_as_member(t_count)
        each = list(previews.values())
        shots, settings = sum(x.shots for x in each), sum(x.settings for x in each)
        if self._is_joined:
            shots, settings = int(self._compiled.plan.shots.sum()), len(self._compiled.plan.shots)
        errors = [x.expected_stderr for x in each if x.expected_stderr is not None]
        total = replace(
            max(each, key=lambda x: (x.cost.two_qubit_gates or 0, x.cost.depth or 0)),
            backend=self._runner.name,
            shots=shots,
            settings=settings,
            total_calls=sum(x.total_calls for x in each),
            expected_stderr=max(errors, default=None),
            qpu_seconds=quote.seconds,
            jobs=quote.jobs,
            places=(),
            warnings=tuple(filter(None, (*quote.cautions, quote.objection))),
            notes=notes,
        )
        return self._combined(total, previews)

    def _combined(self, total: Preview, members: Mapping[Label, Preview]) -> Preview:
        """Return the dry run of the whole scan, with its members' warnings and notes added."""
        own_notes = {
            x: [text for text in y.notes if text not in total.notes] for x, y in members.items()
        }
        return replace(
            total,
            warnings=(*by_label({x: y.warnings for x, y in members.items()}), *total.warnings),
            notes=(
                "This dry run shows the longest circuit and the largest error among "
                f"{counted(len(members), 'problem')}.",
                *total.notes,
                *by_label(own_notes),
            ),
        )


def _has_labels(problems: Problems) -> bool:
    """Return whether the problems come with labels, as in a dict or a pandas Series."""
    return hasattr(problems, "items")


def _labelled(problems: Problems) -> dict[Label, Problem]:
    """Return the problems by their labels. Those of a list are its positions."""
    if isinstance(problems, str | Set | Problem) or not isinstance(problems, Iterable):
        raise InputError(
            "expected a list of problems or a dict from label to problem, not a "
            f"{type(problems).__name__}"
        )
    given: Any = problems
    pairs = given.items() if _has_labels(problems) else enumerate(problems)
    labelled: dict[Label, Problem] = {}
    for key, problem in pairs:
        label = plain_label(key)
        if label in labelled:
            raise InputError(f"two problems have the label {excerpt(label)}: rename one of them")
        if len(labelled) == MAX_PROBLEMS:
            raise InputError(f"a scan may have at most {MAX_PROBLEMS:,} problems: split it up")
        labelled[label] = problem
    if not labelled:
        raise InputError("there are no problems to estimate: give at least one")
    return labelled


@contextlib.contextmanager
def _naming(label: Label) -> Iterator[None]:
    """Put a problem's label in front of any refusal of it."""
    try:
        yield
    except InputError as error:
        name = excerpt(label, 200) if isinstance(label, str) else label
        raise type(error)(f"problem {name}: {error}") from None


def _on_copies(run: Run, copies: tuple[Place, ...]) -> Run:
    """Return a member's run with the copies that the timetable gave it, if any."""
    if not copies:
        return run
    mean = Place.mean(copies)
    return run.model_copy(
        update={
            "copies": copies if len(copies) > 1 else (),
            "copies_moved": len(copies[0].qubits) > (run.cost.qubits or 0),
            "fidelity": mean.fidelity,
            "gate_fidelity": mean.gate_fidelity,
        }
    )

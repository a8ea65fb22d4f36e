"""A problem with its options: the stages from choosing a plan to making the record of its run."""

import contextlib
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.circuits import checked_qubits
from upea.builders.cost import logical_cost, t_gates
from upea.builders.plan import Plan
from upea.errors import InputError, UpeaWarning
from upea.execution.base import Compiled, Runner
from upea.execution.choose import choose_runner
from upea.execution.simulators.shortcut import shortened
from upea.inference.circle import gap_in_turns
from upea.inference.kinds import fit_class_for
from upea.inputs.outcomes.counts import read_histogram
from upea.launch import Launch, versions
from upea.options import Choices, Options, checked
from upea.problems.base import Problem
from upea.progress import Working
from upea.records.record import Record
from upea.records.schema import Analysis, Remote, Run
from upea.records.tables import Counts
from upea.reports.results import Preview
from upea.sizing.advice import refuse_if_hopeless, remarks_on, too_deep
from upea.sizing.drafts import Drafter, Sharing
from upea.sizing.extension import check_alike, continued, further_round, options_to_keep
from upea.sizing.objective import Candidate, with_shots
from upea.sizing.preview import preview_of
from upea.sizing.qpu_time import check_budget, choose_within_time, likely_shots
from upea.sizing.ranking import choose, consults_backend, default_approach, with_implied_form

# A run that is still short of its precision after this many further rounds stops, and warns.
_FURTHER_ROUNDS = 4
_NO_MOMENTS = (
    "The moments of the initial state's energy would take too long to compute. The interval "
    "therefore allows for other levels only where the outcomes show them."
)


class Membership(NamedTuple):
    """What a scan gives each of its problems: a runner, any saved run, and a share of the chip."""

    runner: Runner
    old: Record | None
    sharing: Sharing | None = None


class Experiment(Launch):
    """A problem together with the options and the plan of its run.

    Creating an experiment runs no circuit and makes no connection. Call `preview` for a dry run,
    and `run` or `submit` to run it.

    Args:
        problem: A `PhaseProblem`, `CountProblem`, `EnergyProblem` or any other kind.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Example:
        >>> experiment = upea.Experiment(upea.CountProblem("a | b"), shots=64, seed=1)
        >>> experiment.preview().bits
        4
        >>> upea.analyze(experiment.run()).nearest_integer
        3
    """

    # What the result should say about how the options were interpreted.
    _remarks: tuple[str, ...] = ()

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        with Working("Planning"):
            self._read(problem, options, None)

    @classmethod
    def _within(cls, scan: Membership, problem: Problem, options: Mapping[str, Any]) -> Self:
        """Return the experiment of one problem of a scan. Its record holds only its new run."""
        member = cls.__new__(cls)
        member._read(problem, options, scan)
        return member

    def _read(self, problem: Problem, options: Mapping[str, Any], scan: Membership | None) -> None:
        """Check the problem and its options, and set up their run."""
        if not isinstance(problem, Problem):
            raise InputError(
                f"expected a problem, such as a PhaseProblem, not a {type(problem).__name__}"
            )
        follows_paper = options.get("method") == "paper"
        given = checked(Choices, {**options, "method": "upea"} if follows_paper else options)
        check_budget(given)
        if scan is not None:
            old = scan.old
        else:
            old = None if given.extend is None else Record.load(given.extend)
        if follows_paper:
            from upea.sizing import paper  # it imports the readers of oracles, which is slow

            given = paper.paper_protocol(problem, given, old)
            if given.estimator == "mixture":
                self._remarks = (paper.SEPARATE_SHOTS,)
        self._prepare(problem, given, old, scan)

    def _prepare(
        self, problem: Problem, given: Choices, old: Record | None, scan: Membership | None = None
    ) -> None:
        """Set up a run of these options, which adds to the record `old` if there is one."""
        self._problem, self._given, self._old = problem, given, old
        self._is_member = scan is not None
        self._sharing = scan.sharing if scan else None
        # These options may still leave the form, the size and the copies to the ranking.
        choices = given if old is None else continued(old, given)
        if choices.qpu_seconds:
            choices = choices.but(shots=likely_shots(choices.qpu_seconds))
            if choices.ladder is None:
                choices = choices.but(ladder="auto")
        if self._is_member:  # only the scan as a whole is saved
            choices = choices.but(out=None)
        self._unresolved = choices = with_implied_form(problem, choices)
        if scan is not None:
            self._runner = scan.runner
        else:
            self._runner = choose_runner(
                choices.backend, choices.backends_file, choices.noise_scale
            )
        self.seed = secrets.randbits(63) if choices.seed is None else choices.seed
        self._drafter = Drafter(
            problem,
            self._runner,
            self.seed,
            saved=old,
            asked_depth=given.depth,
            may_diagonalise=choices.ladder is False,  # only if the user asks for a register
            sharing=self._sharing,
        )
        # Bad options are refused now. Planning does that, unless it would connect to the service.
        if self.is_remote and (consults_backend(choices) or choices.qpu_seconds):
            default_approach(self._drafter, choices)
        else:
            _ = self._executor

    @property
    def _description(self) -> str:
        return self._problem.description

    @property
    def plan(self) -> Plan:
        """The parametrised circuits, with the parameter values and shots of each setting."""
        return self._chosen.plan

    @property
    def transpiled(self) -> QuantumCircuit | None:
        """The deepest circuit as the backend receives it, or None if no circuit runs."""
        return self._drafter.transpiler.compile(self.plan).circuit

    def _preview(self, t_count: bool, *, runs_alone: bool = True) -> Preview:
        preview = preview_of(self._chosen, self._executor, runs_alone=runs_alone)
        return replace(preview, t_count=t_gates(self.plan)) if t_count else preview

    def _preview_as_member(self, t_count: bool) -> Preview:
        return self._preview(t_count, runs_alone=False)

    def record_from(self, counts: Sequence[Mapping[str, int]], backend: str = "unknown") -> Record:
        """Return the `Record` of circuits that you ran yourself.

        Args:
            counts: One dict of counts for each of `plan.bound(0)`, `plan.bound(1)` and so on.
        """
        plan = self.plan
        if plan.copies != 1:
            raise InputError("record_from takes the counts of one copy: leave out copies")
        if isinstance(counts, Mapping) or len(counts) != len(plan.shots):
            raise InputError(
                f"record_from needs a list of {len(plan.shots)} dicts of counts: one for each of "
                "the circuits plan.bound(0), plan.bound(1) and so on, in that order"
            )
        bits = plan.protocol.measured_bits
        try:  # the counts may hold the outcome's bits alone, without those of the check
            check, histograms = None, [read_histogram(x.items(), bits)[0] for x in counts]
        except InputError:
            check, all_bits = plan.check, bits + len(checked_qubits(plan.evolution, plan.check))
            histograms = [read_histogram(x.items(), all_bits)[0] for x in counts]
        cost = logical_cost(plan, gates=False)
        run = Run(backend=backend, powers=plan.powers, cost=cost, verify=check)
        return self._record(plan.tally(np.arange(len(counts)), histograms), self._annotated(run))

    @cached_property
    def _chosen(self) -> Candidate:
        """The winner of the ranking, checked against the estimator and against any saved run."""
        ranking = choose_within_time if self._unresolved.qpu_seconds else choose
        chosen = ranking(self._drafter, self._unresolved, names_form=self._given.ladder is not None)
        plan, estimator = chosen.plan, chosen.choices.estimator
        if estimator != "auto":
            fit_class_for(plan.protocol).check_estimator(estimator, plan.quantity, plan.protocol)
        if self._old:
            check_alike(self._old, plan, chosen.choices)
        return chosen

    def _resize(self, shots: int) -> None:
        """Keep the chosen form and size, but with other shots. Only a scan on a device does so."""
        if shots != self._chosen.shots:
            self._drafter.transpiler.forget()
            self._chosen = with_shots(self._chosen, shots)

    @property
    def _choices(self) -> Choices:
        return self._chosen.choices

    @cached_property
    def _executor(self) -> Runner:
        return shortened(self._runner, self.plan, self._choices)

    @property
    def _compiled(self) -> Compiled:
        return self._drafter.transpiler.compile(self.plan, self._executor)

    @cached_property
    def _too_deep(self) -> list[str]:
        return too_deep(self._chosen)

    def _continued(self, record: Record) -> Record:
        """Add rounds while they help. If one is refused, the result warns of what is missing."""
        if self._is_member and self._old is not None:
            return record  # it lacks the saved shots, so it cannot tell what is missing
        with contextlib.suppress(InputError):
            for _ in range(_FURTHER_ROUNDS):
                following = further_round(record, self._given, self.seed)
                if following is None:
                    break
                further = Experiment.__new__(Experiment)
                further._prepare(self._problem, following.choices, following.record)
                record = further._gathered()
        return record

    def _before_running(self) -> None:
        asked = self._unresolved
        has_size = asked.bits is not None or asked.depth is not None or asked.chained
        refuse_if_hopeless(self._chosen, sized_by_user=has_size or self._old is not None)
        # The first test spares transpiling a plan that is too wide. Routing may widen it further.
        self._executor.check_size(self.plan, self.plan.qubits)
        self._executor.check_size(self.plan, self._compiled.cost.qubits or 0)
        for text in self._too_deep:
            warnings.warn(text, UpeaWarning, stacklevel=5)

    def _run(self, remote: Remote | None = None, cautions: Sequence[str] = ()) -> Run:
        plan, compiled, runner = self.plan, self._compiled, self._runner
        remarks, second_level = runner.remarks, None
        if (moments := self._problem.moments_in(plan.evolution)) is not None:
            weight, gap = moments.second_level()
            turns = gap_in_turns(plan.quantity, moments.mean, weight, gap) if weight else 0.0
            second_level = weight, turns
        elif not plan.noiseless and plan.quantity.kind == "energy":
            remarks += (_NO_MOMENTS,)
        options = self._unresolved.but(precision=self._given.precision, copies=self._choices.copies)
        powers, simulated = self._executor.describe(compiled)
        run = Run(
            backend=runner.name,
            noiseless=runner.noiseless,
            fidelity=compiled.outlook.fidelity,
            gate_fidelity=compiled.outlook.gate_fidelity,
            longest_wait=compiled.outlook.longest_wait,
            twirl=compiled.twirled or runner.twirls_in(plan.evolution),
            decouple=compiled.decoupled or runner.decouples,
            verify=plan.check,
            powers=powers,
            simulated=simulated,
            seed=str(self.seed),
            cost=compiled.cost,
            options=options_to_keep(options),
            remote=remote,
            copies=compiled.copies,
            companion=second_level,
            warnings=(*compiled.notes, *self._too_deep, *cautions),
            notes=remarks,
        )
        return self._annotated(run)

    def _annotated(self, run: Run) -> Run:
        """Return a run with the package versions, and all that the problem has to say, added."""
        problem, plan = self._problem, self.plan
        remarks = remarks_on(plan, runs_gates=not run.noiseless)
        start = plan.evolution.start
        mean = start.mean_energy if start else problem.mean_energy(may_simulate=plan.noiseless)
        return run.model_copy(
            update={
                "versions": versions(),
                "warnings": tuple(dict.fromkeys([*problem.notes, *plan.warnings, *run.warnings])),
                "notes": (*problem.remarks, *remarks, *self._remarks, *run.notes),
                "mean_energy": mean,
                "start": start and start.states,
                "lowest_determinant": problem.lowest_determinant,
                "lower_state": problem.lower_state,
            }
        )

    def _record(self, counts: Counts, run: Run) -> Record:
        plan = self.plan
        analysis = Analysis(**self._choices.model_dump(include=set(Analysis.model_fields)))
        record = Record(plan.quantity, plan.protocol, plan.settings, counts, (run,), analysis)
        if self._old is None or self._is_member:
            return record
        return replace(self._old + record, analysis=analysis)

"""A problem with its options: the stages before analysis, one by one."""

import contextlib
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
from qiskit import QuantumCircuit

from upea.builders.circuits import checked_qubits
from upea.builders.cost import logical_cost, t_gates
from upea.builders.plan import Plan
from upea.errors import InputError, UpeaWarning
from upea.execution.base import Compiled, Runner
from upea.execution.choose import choose_runner
from upea.execution.simulators.shortcut import shortened
from upea.inference.kinds import kind_of
from upea.inputs.outcomes.counts import read_histogram
from upea.launch import Launch, versions
from upea.options import Choices, Options, checked
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.schema import Analysis, Remote, Run
from upea.records.tables import Counts
from upea.reports.results import Preview
from upea.sizing.advice import preview_of, refuse_if_hopeless, too_deep
from upea.sizing.choice import choose, choose_among, consults_backend, with_implied_form
from upea.sizing.drafts import Drafter
from upea.sizing.extension import check_alike, continued, further_round, options_to_keep

_FURTHER_ROUNDS = 4
_NO_MOMENTS = (
    "the state's moments would take too long, so only the outcomes speak of its other levels"
)
_COMPUTED_POWERS = (
    "the powers were computed from U's matrix, so the run tests the backend and tells nothing new "
    "of U; merge=False repeats U"
)


class Experiment(Launch):
    """A problem, planned for a backend. Nothing runs, and no connection is made, until asked.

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

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a problem, as PhaseProblem, not {type(problem).__name__}")
        given = checked(Choices, options)
        self._prepare(problem, given, None if given.extend is None else Record.load(given.extend))

    def _prepare(self, problem: Problem, given: Choices, old: Record | None) -> None:
        self._given, self._old = given, old
        choices = given if self._old is None else continued(self._old, given)
        choices = self._open = with_implied_form(problem, choices)
        self._runner = choose_runner(choices.backend, choices.backends_file, choices.noise_scale)
        self.seed = secrets.randbits(63) if choices.seed is None else choices.seed
        self._problem = problem
        drafter = partial(Drafter, problem, self._runner, self.seed, old.quantity if old else None)
        self._drafters = drafter(reference=False), drafter(reference=True)
        if self.is_remote and consults_backend(choices):  # refuse bad options, but do not connect
            self._drafters[0].form(choices.but(ladder=choices.ladder is True))
        else:
            _ = self._executor

    @cached_property
    def plan(self) -> Plan:
        """The circuits and their settings."""
        return self._chosen[2]

    @property
    def transpiled(self) -> QuantumCircuit | None:
        """The deepest circuit that the backend gets, with parameters of its own, if any runs."""
        return self._drafter.compile(self.plan).circuit

    def _preview(self, t_count: bool) -> Preview:
        found = preview_of(self.plan, self._choices, self._drafter, self._executor)
        return replace(found, t_count=t_gates(self.plan)) if t_count else found

    def record_from(self, counts: Sequence[Mapping[str, int]], backend: str = "unknown") -> Record:
        """Return the record of circuits that you ran yourself: one dict of counts a plan's row."""
        plan = self.plan
        if plan.copies != 1:
            raise InputError("record_from takes the counts of one copy: leave out copies")
        if isinstance(counts, Mapping) or len(counts) != len(plan.shots):
            raise InputError(f"give a list of {len(plan.shots)} dicts of counts, one for each row")
        bits, checked = plan.protocol.measured_bits, len(checked_qubits(plan.evolution, plan.check))
        try:  # counts of the outcome register alone are as good as ever, without the check
            check, histograms = None, [read_histogram(x.items(), bits)[0] for x in counts]
        except InputError:
            check = plan.check
            histograms = [read_histogram(x.items(), bits + checked)[0] for x in counts]
        cost = logical_cost(plan, gates=False)
        run = self._described(backend=backend, powers=plan.powers, cost=cost, verify=check)
        return self._record(plan.tally(np.arange(len(counts)), histograms), run)

    @cached_property
    def _chosen(self) -> tuple[Drafter, Choices, Plan]:
        if self._old is None:
            drafter, choices, plan = choose_among(self._drafters[0], self._drafters[1], self._open)
        else:
            drafter = self._drafters[not self._old.protocol.has_ancilla]
            choices, plan = choose(drafter, self._open)
        if choices.estimator != "auto":
            kind_of(plan.protocol).check_estimator(choices.estimator, plan.quantity, plan.protocol)
        if self._old:
            check_alike(self._old, plan, choices)
        return drafter, choices, plan

    @property
    def _choices(self) -> Choices:
        return self._chosen[1]

    @property
    def _drafter(self) -> Drafter:
        return self._chosen[0]

    @cached_property
    def _executor(self) -> Runner:
        return shortened(self._runner, self.plan, self._choices)

    @property
    def _compiled(self) -> Compiled:
        return self._drafter.compile(self.plan, self._executor)

    @cached_property
    def _too_deep(self) -> list[str]:
        return too_deep(self.plan, self._choices, self._drafter)

    def _continued(self, record: Record) -> Record:
        """Add rounds while they help. If one is refused, the result warns of what is missing."""
        with contextlib.suppress(InputError):
            for _ in range(_FURTHER_ROUNDS):
                if not (following := further_round(record, self._given, self.seed)):
                    break
                more = Experiment.__new__(Experiment)
                more._prepare(self._problem, *following)
                record = more._gathered()
        return record

    def _before_running(self) -> None:
        sized = self._open.bits is not None or self._open.depth is not None or self._old is not None
        refuse_if_hopeless(self.plan, self._drafter, sized_by_user=sized or self._open.chained)
        self._executor.check_size(self.plan, self.plan.qubits)
        self._executor.check_size(self.plan, self._compiled.cost.qubits or 0)
        for text in self._too_deep:
            warnings.warn(text, UpeaWarning, stacklevel=5)

    def _run(self, remote: Remote | None = None, cautions: Sequence[str] = ()) -> Run:
        compiled = self._compiled
        moments = None if self.plan.noiseless else self._problem.moments
        remarks = self._runner.remarks
        kept = self._open.but(precision=self._given.precision, copies=self._choices.copies)
        weight, gap = moments.second_level() if moments else (0.0, 0.0)
        if not (self.plan.noiseless or moments) and self.plan.quantity.kind == "energy":
            remarks += (_NO_MOMENTS,)
        powers, simulated = self._executor.describe(compiled)
        return self._described(
            (*compiled.notes, *self._too_deep, *cautions),
            remarks,
            backend=self._runner.name,
            noiseless=self._runner.noiseless,
            **vars(compiled.outlook),
            twirl=compiled.twirled or self._runner.twirls_in(self.plan.evolution),
            decouple=compiled.decoupled or self._runner.decouples,
            verify=self.plan.check,
            powers=powers,
            simulated=simulated,
            seed=str(self.seed),
            cost=compiled.cost,
            options=options_to_keep(kept),
            remote=remote,
            copies=compiled.copies,
            companion=(weight, gap / self.plan.quantity.scale) if weight else None,
        )

    def _described(
        self, doubts: Sequence[str] = (), remarks: Sequence[str] = (), **run: Any
    ) -> Run:
        """Return a run, with all that the problem has to say added."""
        if self.plan.evolution.has_computed_powers and not run.get("noiseless"):
            remarks = _COMPUTED_POWERS, *remarks
        return Run(
            **run,
            versions=versions(),
            warnings=tuple(dict.fromkeys([*self._problem.notes, *doubts])),
            notes=(*self._problem.remarks, *self.plan.evolution.remarks, *remarks),
            mean_energy=self._problem.mean_energy,
            lowest_determinant=self._problem.lowest_determinant,
            lower_state=self._problem.lower_state,
        )

    def _record(self, counts: Counts, run: Run) -> Record:
        plan = self.plan
        analysis = Analysis(**self._choices.model_dump(include=set(Analysis.model_fields)))
        record = Record(plan.quantity, plan.protocol, plan.settings, counts, (run,), analysis)
        return record if self._old is None else replace(self._old + record, analysis=analysis)

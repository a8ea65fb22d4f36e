"""A problem with its options: the stages before analysis, one by one."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from typing_extensions import Unpack

from upea.builders.circuits import checked_qubits
from upea.builders.cost import logical_cost
from upea.builders.forms import choose_form
from upea.builders.forms.base import Conditions
from upea.builders.plan import Plan
from upea.errors import InputError, TooLargeError, UpeaWarning
from upea.execution.base import Compiled, LocalRunner, RemoteRunner, Runner
from upea.execution.choose import choose_runner
from upea.execution.gathering import gather
from upea.execution.mitigation import choose_mitigation
from upea.execution.simulators.shortcut import may_shorten, shortened
from upea.files import check_writable
from upea.inference.kinds import kind_of
from upea.inputs.outcomes.counts import read_histogram
from upea.options import Choices, Options, checked
from upea.problems.base import Problem, Venue
from upea.records.record import Record
from upea.records.schema import Analysis, Protocol, Remote, Run
from upea.records.tables import Counts, Settings
from upea.sizing.preview import Preview, preview_of, too_deep, warnings_of


class Experiment:
    """A problem, planned for a backend. Nothing runs, and no connection is made, until asked."""

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"expected a problem such as PhaseProblem, not {type(problem).__name__}"
            )
        choices = self._choices = checked(Choices, options)
        self._runner = choose_runner(choices.backend, choices.backends_file, choices.noise_scale)
        self.seed = secrets.randbits(63) if choices.seed is None else choices.seed
        self._streams = np.random.SeedSequence(self.seed).spawn(3)

        problem = problem.adapted(
            Venue(self._runner.noiseless, not self._runner.couples_all, choices.ladder is True)
        )
        self._problem, self._form = problem, choose_form(problem, choices)
        asked = self._mitigation = choose_mitigation(choices, self._runner, problem)
        self._may_shorten = may_shorten(choices.shortcut, self._runner, problem, self._form, asked)
        if not (self.is_remote and self._form.consults_backend):
            _ = self.plan

    @cached_property
    def plan(self) -> Plan:
        """The circuits and their settings."""
        problem, form, noiseless = self._problem, self._form, self._runner.noiseless
        rng = np.random.default_rng(self._streams[0])
        asked = self._mitigation
        conditions = Conditions(noiseless, bool(asked.twirl), self._trial_losses)
        settings = form.settings(problem, self._choices, rng, conditions)
        problem = form.resolved(problem, settings, noiseless=noiseless, shortcut=self._may_shorten)
        settings = form.numbered(problem, settings)
        kind_of(form.protocol).check(self._choices.estimator, problem.quantity, form.protocol)
        squares = self._choices.shortcut is not False
        return Plan(problem, form.protocol, settings, noiseless, **vars(asked), may_square=squares)

    @property
    def is_remote(self) -> bool:
        """Whether the run would go to IBM's service."""
        return isinstance(self._runner, RemoteRunner)

    @property
    def transpiled(self) -> QuantumCircuit | None:
        """The deepest circuit that the backend gets, with parameters of its own, if any runs."""
        if self._executor is not self._runner:
            return self._compile(self._runner, self.plan).circuit
        return self._compiled.circuit

    def preview(self) -> Preview:
        """Transpile, and say what the run would cost. Nothing is submitted."""
        return preview_of(self.plan, self._runner, lambda: self._compiled)

    def run(self) -> Record:
        """Run the plan and return its record, which is also saved if the option `out` was given."""
        runner, out = self._executor, self._choices.out
        if isinstance(runner, RemoteRunner):
            return runner.start(self._write_ahead(runner), wait=True)
        assert isinstance(runner, LocalRunner)
        self._before_running()
        run = self._run()

        def record_of(counts: Counts, finished: bool) -> Record:
            return self._record(counts, run.model_copy(update={"finished": finished}))

        rng = np.random.default_rng(self._streams[2])
        record = gather(runner, self._compiled, rng, record_of, out)
        if out is not None:
            record.save(out, overwrite=self._choices.overwrite or runner.may_cost)
        return record

    def submit(self) -> Path:
        """Send the jobs to IBM's service without waiting, and return the path for `collect`."""
        if not isinstance(self._runner, RemoteRunner):
            raise InputError(
                f"only IBM's service has a queue, and {self._runner.name} runs at once"
            )
        path = self._write_ahead(self._runner)
        self._runner.start(path, wait=False)
        return path

    def record_from(self, counts: Sequence[Mapping[str, int]], backend: str = "unknown") -> Record:
        """Return the record of circuits that you ran yourself: one dict of counts a plan's row."""
        plan = self.plan
        if isinstance(counts, Mapping) or len(counts) != len(plan.shots):
            raise InputError(f"give a list of {len(plan.shots)} dicts of counts, one for each row")
        bits, checked = plan.form.measured_bits, len(checked_qubits(plan.problem, plan.check))
        try:  # counts of the outcome register alone are as good as ever, without the check
            check, histograms = None, [read_histogram(x.items(), bits)[0] for x in counts]
        except InputError:
            check = plan.check
            histograms = [read_histogram(x.items(), bits + checked)[0] for x in counts]
        notes = tuple(plan.problem.notes)
        run = Run(
            backend=backend,
            powers=plan.powers,
            cost=logical_cost(plan, gates=False),
            verify=check,
            versions=_versions(),
            warnings=notes,
            notes=plan.problem.remarks,
        )
        return self._record(plan.tally(range(len(counts)), histograms), run)

    def _trial_losses(self, protocol: Protocol, settings: Settings) -> tuple[float, float] | None:
        plan = Plan(self._problem, protocol, settings, noiseless=False)
        try:
            return self._compile(self._runner, plan).outlook.losses
        except TooLargeError:  # the plan itself will say so
            return None

    def _compile(self, runner: Runner, plan: Plan) -> Compiled:
        return runner.compile(plan, int(self._streams[1].generate_state(1)[0]))

    @cached_property
    def _executor(self) -> Runner:
        if self._may_shorten:
            return shortened(self._runner, self.plan, self._choices.shortcut)
        return self._runner

    @cached_property
    def _compiled(self) -> Compiled:
        return self._compile(self._executor, self.plan)

    def _before_running(self) -> None:
        if self._choices.out is not None:
            check_writable(self._choices.out, overwrite=self._choices.overwrite)
        for text in too_deep(self._compiled, self._runner):
            warnings.warn(text, UpeaWarning, stacklevel=5)

    def _write_ahead(self, runner: RemoteRunner) -> Path:
        out = self._choices.out
        if out is not None and self._choices.overwrite and _awaits_jobs(out):
            raise InputError(f"{out} still awaits its jobs: collect it, or choose another name")
        self._before_running()
        if objection := runner.quote(self._compiled).objection:
            raise InputError(objection)
        remote = runner.remote(self._compiled)
        path = out or Path(f"{remote.jobs[0].tag[:17]}.json")
        self._record(Counts(), self._run(remote)).save(path, overwrite=self._choices.overwrite)
        return path

    def _run(self, remote: Remote | None = None) -> Run:
        compiled = self._compiled
        powers, simulated = self._executor.describe(compiled)
        return Run(
            backend=self._runner.name,
            noiseless=self._runner.noiseless,
            **vars(compiled.outlook),
            twirl=compiled.twirled or self._runner.twirls,
            decouple=compiled.decoupled or self._runner.decouples,
            verify=self.plan.check,
            powers=powers,
            simulated=simulated,
            seed=str(self.seed),
            cost=compiled.cost,
            versions=_versions(),
            warnings=warnings_of(compiled, self._runner),
            remote=remote,
            notes=self.plan.problem.remarks,
            mean_energy=self.plan.problem.mean_energy,
        )

    def _record(self, counts: Counts, run: Run) -> Record:
        plan = self.plan
        analysis = Analysis(
            **{name: getattr(self._choices, name) for name in Analysis.model_fields}
        )
        return Record(plan.problem.quantity, plan.protocol, plan.settings, counts, (run,), analysis)


def _awaits_jobs(path: Path) -> bool:
    try:
        return any(job.status in ("submitting", "submitted") for job in Record.load(path).jobs)
    except InputError:
        return False


@cache
def _versions() -> dict[str, str]:
    names = ("upea", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy")
    found = (distribution for name in names for distribution in metadata.distributions(name=name))
    return {distribution.name: distribution.version for distribution in found}

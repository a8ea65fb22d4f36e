"""Run compiled circuits, or send them to IBM's service, so that no shot is lost."""

import contextlib
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from upea.arrays import distinct
from upea.errors import ExecutionError, InputError, UpeaWarning
from upea.execution.base import Compiled, LocalRunner, RemoteRunner, Runner
from upea.files import write_lock
from upea.formatting import printable
from upea.options import Choices
from upea.progress import Working, notify
from upea.records.record import Record
from upea.records.schema import Remote, Run
from upea.records.tables import Counts, Settings
from upea.reports.results import Preview

# With this many offsets and shots, chance cannot make every outcome 0.
_VARIED_OFFSETS = 8
_ENOUGH_SHOTS = 256
# The default name of a record is this much of a job's tag: "upea-" and 12 random digits.
_NAME_LENGTH = 17


class Launch(ABC):
    """The steps of running, submitting and saving, which experiments, surveys and scans share."""

    seed: int
    _runner: Runner
    # The saved run that this one extends.
    _old: Record | None = None

    def __repr__(self) -> str:
        # The name of a device on IBM's service may take a connection to find.
        backend = "IBM's service" if self.is_remote else printable(self._runner.name)
        task = f"{type(self).__name__} on {backend}"
        if self._description:
            task += f", for {self._description}"
        return f"<{task}. Call preview() for its cost, or run() for its record.>"

    @property
    def _description(self) -> str:
        """What is to be measured, in a few words, unless the class's name says so already."""
        return ""

    @property
    def is_remote(self) -> bool:
        """Whether the run would go to IBM's service."""
        return isinstance(self._runner, RemoteRunner)

    def preview(self, *, ask_service: bool = False, t_count: bool = False) -> Preview:
        """Do a dry run, which transpiles the circuits but runs none of them.

        Args:
            ask_service: Whether IBM's service should check and price the jobs. That works on the
                plans that offer it free of charge.
            t_count: Whether to count the T gates of the deepest circuit, with Qiskit's synthesis.

        Returns:
            The predicted cost and error of the run.
        """
        with Working("Preparing the circuits"):
            preview = self._preview(t_count)
        if not ask_service:
            return preview
        seconds = self._remote("a dry run of its own").service_dry_run(self._compiled)
        note = "IBM's service accepted the jobs in a dry run of its own."
        if seconds:
            note += " The QPU time is the service's estimate."
        seconds = seconds or preview.qpu_seconds
        return replace(preview, qpu_seconds=seconds, notes=(*preview.notes, note))

    def run(self) -> Record:
        """Run the circuits and return the `Record`. With `out` or `extend`, also save it.

        On a simulator, upea adds further rounds of shots until a given `precision` is met.
        """
        runner, out = self._executor, self._choices.out
        with self._guarded():
            if isinstance(runner, RemoteRunner):
                return runner.start(self._write_ahead(runner), wait=True)
            record = self._gathered()
            if not runner.may_cost:
                record = self._continued(record)
            if out is not None:
                record.save(out, overwrite=True)
            return record

    def submit(self) -> Path:
        """Submit the jobs to IBM's service, and return the record's path for `collect`."""
        runner = self._remote("a queue")
        with self._guarded():
            runner.start(path := self._write_ahead(runner), wait=False)
        return path

    @property
    @abstractmethod
    def _choices(self) -> Choices:
        """The options, with nothing left open."""

    @property
    @abstractmethod
    def _compiled(self) -> Compiled:
        """The circuits as the backend will run them."""

    @property
    def _executor(self) -> Runner:
        """What runs the circuits: the backend's runner, or a shortcut in its place."""
        return self._runner

    @abstractmethod
    def _preview(self, t_count: bool) -> Preview:
        """Return the dry run, without asking IBM's service."""

    @abstractmethod
    def _run(self, remote: Remote | None = None, cautions: Sequence[str] = ()) -> Run:
        """Return the record's description of this run, with its jobs and further warnings."""

    @abstractmethod
    def _record(self, counts: Counts, run: Run) -> Record:
        """Return the record of these counts, added to any saved run that is being extended."""

    def _preview_as_member(self, t_count: bool) -> Preview:
        """Return the dry run for use within that of a scan, which needs no price of its own."""
        return self._preview(t_count)

    def _before_running(self) -> None:
        """Refuse the run, or warn about it, before any shot is spent."""
        return

    def _continued(self, record: Record) -> Record:
        """Return the record with any further rounds that its precision needs."""
        return record

    def _gathered(self) -> Record:
        """Run every circuit on a backend that answers at once, and return the record."""
        runner = self._executor
        assert isinstance(runner, LocalRunner)
        with Working("Preparing the circuits"):
            self._before_running()
            run = self._run()

        def record_of(counts: Counts, finished: bool) -> Record:
            return self._record(counts, run.model_copy(update={"finished": finished}))

        rng = np.random.default_rng(np.random.SeedSequence(self.seed).spawn(3)[2])
        return gather(runner, self._compiled, rng, record_of, self._choices.out)

    def _remote(self, feature: str) -> RemoteRunner:
        """Return the runner for IBM's service, or refuse a `feature` that only the service has."""
        if not isinstance(self._runner, RemoteRunner):
            raise InputError(
                f"only IBM's service has {feature}, and {self._runner.name} runs immediately: use "
                "run() or a plain preview()"
            )
        return self._runner

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Lock the record's file for the whole run, and refuse if writing it would lose shots."""
        out, extended = self._choices.out, self._choices.extend
        if out is None:
            yield
            return
        with write_lock(out, overwrite=self._choices.overwrite) as target:
            if extended and target == extended.resolve() and Record.load(out) != self._old:
                raise InputError(
                    f"{out} changed while this run was being prepared, so nothing was run. To add "
                    "shots to the results that it holds now, make the same call again"
                )
            if _awaits_jobs(out):
                raise InputError(
                    f"{out} still awaits its jobs from IBM, and overwriting it would lose their "
                    f"results. Fetch them with `upea collect {out}`, or give another file as out"
                )
            yield

    def _write_ahead(self, runner: RemoteRunner) -> Path:
        """Save a record with the jobs and no counts before any job is sent, and return its path.

        A process that is killed afterwards can then be resumed with `collect`.
        """
        with Working("Preparing the circuits"):
            self._before_running()
            quote = runner.quote(self._compiled)
        if quote.objection:
            raise InputError(quote.objection)
        for text in quote.cautions:
            warnings.warn(text, UpeaWarning, stacklevel=5)
        remote = runner.remote(self._compiled)
        path = self._choices.out or Path(f"{remote.jobs[0].tag[:_NAME_LENGTH]}.json")
        run = self._run(remote, quote.cautions)
        self._record(Counts(), run).save(path, overwrite=self._choices.overwrite)
        return path


def _awaits_jobs(path: Path) -> bool:
    """Return whether a file is a record with jobs that were sent and have not been collected."""
    try:
        return any(job.status in ("submitting", "submitted") for job in Record.load(path).jobs)
    except InputError:
        return False


@cache
def versions() -> dict[str, str]:
    """Return the installed versions of the packages that a result depends on."""
    names = ("upea", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy")
    return {name: found.version for name in names for found in metadata.distributions(name=name)}


def gather(
    runner: LocalRunner,
    compiled: Compiled,
    rng: np.random.Generator,
    record_of: Callable[[Counts, bool], Record],
    out: Path | None,
) -> Record:
    """Run every row in batches, check the counts, and return their record.

    `record_of` takes the counts so far, and whether the run is finished. If shots may cost money,
    the finished batches are saved as they come, and are kept when the run fails or is interrupted.
    """
    parts: list[Counts] = []
    try:
        for batch in runner.batches(compiled, rng):
            parts.append(batch)
            if out is not None and runner.may_cost:
                parts = [Counts.join(parts)]
                record_of(parts[0], False).save(out, overwrite=True)
    except (ExecutionError, KeyboardInterrupt) as error:
        if not parts or not runner.may_cost:
            raise
        out = out or Path(f"upea-{uuid.uuid4().hex[:12]}.json")
        record_of(Counts.join(parts), False).save(out, overwrite=True)
        kept = f"The batches that finished are kept. For their estimate: upea analyze {out}"
        if isinstance(error, ExecutionError):
            raise ExecutionError(f"{error}\n{kept}") from error
        notify(kept)
        raise
    counts = Counts.join(parts)
    _check(counts.take(counts.copy == 0), compiled.plan.settings, runner.name)
    return record_of(counts, True)


def _check(counts: Counts, settings: Settings, name: str) -> None:
    """Refuse counts that the backend cannot have measured: the wrong shots, or only zeros."""
    measured = np.bincount(counts.setting, counts.count, len(settings))
    if not np.array_equal(measured, settings.shots):
        due = settings.shots.sum()
        raise ExecutionError(
            f"{name} returned {measured.sum():.0f} shots, but {due} were requested. Use a backend "
            "or sampler that runs exactly the shots that it is given."
        )
    varied = len(distinct(settings.offset)) >= _VARIED_OFFSETS and measured.sum() >= _ENOUGH_SHOTS
    if varied and not counts.outcome.any():
        raise ExecutionError(
            f"{name} returned only zeros, as a sampler does when its backend does not return the "
            "outcomes of single shots. Pass the backend itself."
        )

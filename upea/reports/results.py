"""`Estimate`, the result of an analysis, and `Preview`, the result of a dry run.

A run uses either a counting register of some `bits`, or a "ladder": a series of circuits that each
apply one power of U, up to its `depth`. A "setting" is one circuit with its parameters bound.
"Copies" are instances of the circuit that run side by side on different qubits.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upea.formatting import counted
from upea.inference.findings import EstimateBase
from upea.records.schema import Cost
from upea.reports.text import Summarised, cost_label, describe_cost, summary_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Estimate(EstimateBase, Summarised):
    """An estimated value with its uncertainty, its diagnostics and the data behind it.

    Printing an estimate shows a summary. Estimates can be added, subtracted, and multiplied or
    divided by a number, which gives a `Combination` with the propagated errors.

    A phase is in turns, an angle is in radians, and an energy or a gap is in the units of the
    Hamiltonian. A level is an eigenvalue that the initial state overlaps, and its weight is the
    squared overlap.

    Attributes:
        value: This is the estimate. If the state has several levels, it is that of the dominant
            level, which has the largest weight.
        stderr: This is the statistical standard error of `value`. It leaves out `systematic_error`.
        interval: This pair (low, high) is the confidence interval. It includes `systematic_error`.
        confidence: This is the confidence level of `interval`, such as 0.95.
        warnings: These sentences say what to know before quoting the value. There may be none.
        components: These are the levels that were found, as `Component` objects in order of
            decreasing weight. The first one has the estimate's own `value`.
        unresolved_weight: This is the part of the state's weight that none of the levels explains.
        estimator: This is the name of the estimator that was used, such as "mle" for maximum
            likelihood.
        uncorrected: This is the value before any bias correction. It equals `value` if none was
            applied.
        nearest_integer: For a count, this is the possible count that is nearest to `value`.
            Otherwise it is None.
        systematic_error: This is the part of the error that more shots would not reduce. It is the
            Trotter error plus an allowance for the bias that noise may leave.
        kept_share: This is the fraction of the shots that passed the check of the option `verify`.
            It is None if there was no such check.
        total_calls: This is the number of calls of U, or of Grover's operator, in all the shots
            together.
        visibilities: These are the fitted fractions of the ideal signal that are left under noise.
            A register has one for each counting qubit, and a ladder has one for each power. The
            attribute is None if no noise was fitted.
        noise_floor: For a register, this is the fitted fraction of the shots that noise spreads
            evenly over the outcomes. For a ladder, it is the probability towards which the signal
            decays.
        goodness: This `Goodness` is the chi-squared test of the fitted model. It is None if no test
            was made, as with fewer than 32 shots.
        cost: This `Cost` has the qubits and gates of one shot of the deepest circuit.
        record: This `Record` has the measured data, which can be saved and analysed again.
    """

    @property
    def copies(self) -> pd.DataFrame | None:
        """The separate results of the copies that ran side by side, or None without copies.

        The DataFrame has a row for each copy. Its columns are the copy's physical `qubits`, its own
        `value` and `stderr`, and `used`, which says whether the combined value includes that copy.
        """
        import pandas as pd

        return pd.DataFrame(list(self._copies)) if self._copies else None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the measured data, the fitted model and the confidence interval.

        A counting register gives a histogram of its outcomes. A ladder gives the likelihood, or the
        levels of an energy or a gap, above a panel with the signal. A run with copies gets a
        further panel with the value of each copy. Several panels are drawn as insets of `ax`.

        Args:
            ax: The Matplotlib axes to draw on. By default, a new figure is created.

        Returns:
            The axes.
        """
        from upea.reports.fits import draw

        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict with `kind`, `copies` and the attributes above. Its `record` is only a summary
            without the counts, so use `record.save` to keep the data.
        """
        record = self.record
        public_fields = {
            name: value for name, value in vars(self).items() if not name.startswith("_")
        }
        return {
            "kind": self.kind,
            **public_fields,
            # These replace the fields that are not plain data.
            "components": [asdict(component) for component in self.components],
            "goodness": None if self.goodness is None else asdict(self.goodness),
            "copies": [each._asdict() for each in self._copies] or None,
            "cost": self.cost.model_dump(),
            "record": {
                **record.protocol.model_dump(),
                "shots": record.shots,
                "runs": [run.model_dump(exclude={"remote", "cost"}) for run in record.runs],
                "job_ids": [job.id for job in record.jobs],
            },
        }

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs.
        """
        return summary_rows(self)


@dataclass(frozen=True, repr=False)
class Preview(Summarised):
    """The predicted cost and error of a run, which a dry run gives without running anything.

    An attribute is None or empty where it does not apply or is not known.

    Attributes:
        backend: This is the backend's name.
        bits: This is the size of the counting register. For a ladder, see `depth` instead.
        shots: This is the total number of shots.
        settings: This is the number of settings that share those shots. A setting is one circuit
            with its parameters bound.
        cost: This `Cost` has the qubits, gates and calls of U in one shot of the deepest circuit.
        fidelity: This is the probability that a shot has no error, according to the error rates
            that the backend reports.
        expected_stderr: This is the predicted root-mean-square error, in the units of the value.
        qpu_seconds: This is the estimated QPU time in seconds, on IBM's service or on the real
            device that a simulated backend models.
        jobs: This is the number of jobs that the run would need on that device.
        warnings: These sentences say what to know before starting the run.
        total_calls: This is the number of calls of U in all the shots together.
        advice: This text says whether other options would give a smaller error.
        depth: This is the highest power of U in a ladder. It is None for a counting register.
        notes: These sentences give further facts about the run, which are no cause for concern.
        places: These are the physical qubits that the run would use, as a tuple for each copy.
        t_count: This is the estimated number of T gates in one shot, if it was asked for.
    """

    backend: str
    bits: int
    shots: int
    settings: int
    cost: Cost
    fidelity: float | None = None
    expected_stderr: float | None = None
    qpu_seconds: float | None = None
    jobs: int | None = None
    warnings: tuple[str, ...] = ()
    total_calls: int = 0
    advice: str | None = None
    depth: int | None = None
    notes: tuple[str, ...] = ()
    places: tuple[tuple[int, ...], ...] = ()
    t_count: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict of the attributes, in which `cost` is a dict too.
        """
        return vars(self) | {"cost": self.cost.model_dump()}

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs.
        """
        size = counted(self.bits, "bit") if self.depth is None else f"depth {self.depth:,}"
        shots = f"{counted(self.shots, 'shot')} in {counted(self.settings, 'setting')}"
        rows = [("backend", self.backend), ("run", f"{size}, {shots}")]
        if self.total_calls:
            rows.append(("calls of U in all", f"{self.total_calls:,}"))
        rows.append((cost_label(self.depth), describe_cost(self.cost)))
        if self.t_count is not None:
            rows.append(("T gates per shot", f"about {self.t_count:,}"))
        if self.expected_stderr is not None:  # a device survey has no single error
            text = f"about {self.expected_stderr:.2g} (root mean square, in the value's units)"
            rows.append(("expected error", text))
        if self.places:
            qubits = ", ".join(f"[{', '.join(map(str, each))}]" for each in self.places)
            if len(self.places) == 1:
                rows.append(("physical qubits", qubits))
            else:
                rows.append((f"{len(self.places)} copies", f"on the physical qubits {qubits}"))
        if self.fidelity is not None:
            rows.append(("error-free shots", f"{self.fidelity:.1%}"))
        if self.qpu_seconds is not None:
            jobs = counted(self.jobs or 0, "job")
            rows.append(("QPU time", f"about {self.qpu_seconds:.1f} s, in {jobs}"))
        rows += [("note", text) for text in self.notes]
        if self.advice:
            rows.append(("advice", self.advice))
        return rows

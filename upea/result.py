"""The result of an analysis."""

from __future__ import annotations

import html
import math
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from upea.record import Cost, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from upea.inference.goodness import Goodness
    from upea.inference.model import Model


@dataclass(frozen=True)
class Component:
    """One level, and the state's weight on it."""

    value: float
    stderr: float
    interval: tuple[float, float]
    weight: float


@dataclass(frozen=True, repr=False)
class Estimate:
    """A value with its uncertainty. docs/api.md describes each field."""

    value: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    warnings: tuple[str, ...]
    components: tuple[Component, ...]
    estimator: str
    uncorrected: float
    nearest_integer: int | None
    systematic_error: float
    visibilities: tuple[float, ...] | None
    noise_floor: float
    goodness: Goodness | None
    cost: Cost
    record: Record
    _model: Model = field(compare=False)

    @property
    def kind(self) -> str:
        """What was estimated: "phase", "count", "amplitude" or "energy"."""
        return self.record.quantity.kind

    @property
    def lowest(self) -> Component:
        """The lowest significant level: the ground state, if the state overlaps it enough."""
        return min(self.components, key=lambda component: component.value)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the outcomes, the fitted density and the interval."""
        from upea.plots import plot_estimate

        return plot_estimate(self, self._model, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, with a summary in place of the record."""
        record = self.record
        return {
            "kind": self.kind,
            **{name: value for name, value in vars(self).items() if not name.startswith("_")},
            "components": [asdict(component) for component in self.components],
            "goodness": self.goodness and asdict(self.goodness),
            "cost": self.cost.model_dump(),
            "record": {
                **record.protocol.model_dump(),
                "shots": record.shots,
                "runs": [run.model_dump(exclude={"remote", "cost"}) for run in record.runs],
                "job_ids": [job.id for job in record.jobs],
            },
        }

    def __str__(self) -> str:
        return table([*summary_rows(self), *(("warning", text) for text in self.warnings)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [*summary_rows(self), *(("warning", text) for text in self.warnings)]
        cell = '<{0} style="text-align:left">{1}</{0}>'
        lines = [
            f"<tr>{cell.format('th', html.escape(name))}{cell.format('td', html.escape(text))}</tr>"
            for name, text in rows
        ]
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def summary_rows(estimate: Estimate) -> list[tuple[str, str]]:
    """Return the lines that describe an estimate, as (label, text)."""
    record, stderr = estimate.record, estimate.stderr
    protocol = record.protocol
    low, high = (rounded(end, stderr) for end in estimate.interval)
    unit = " turns" if record.quantity.mapping == "turns" else ""
    rows = [
        (estimate.kind, with_error(estimate.value, stderr) + unit),
        (f"{100 * estimate.confidence:g}% interval", f"{low} to {high}"),
    ]
    if estimate.nearest_integer is not None:
        rows.append(
            ("nearest integer", f"{estimate.nearest_integer} of {record.quantity.scale:.0f}")
        )
    if estimate.uncorrected != estimate.value:
        rows.append(("uncorrected", rounded(estimate.uncorrected, stderr)))
    if estimate.systematic_error:
        rows.append(("Trotter error", f"at most {estimate.systematic_error:.2g}, in the interval"))
    if len(estimate.components) > 1:
        rows += [
            (f"level {number}", f"{with_error(each.value, each.stderr)}, weight {each.weight:.3f}")
            for number, each in enumerate(estimate.components, start=1)
        ]
    form = ", iterative" * protocol.iterative + ", chained" * bool(protocol.chained_rounds)
    method = f"{protocol.method.upper()}, {protocol.window} window{form}, {estimate.estimator}"
    backends = ", ".join(dict.fromkeys(run.backend for run in record.runs))
    if any(run.powers == "spectrum" for run in record.runs):
        backends += " (sampled from theory: no circuit ran)"
    rows += [("method", method), ("run", f"{record.bits} bits, {record.shots} shots on {backends}")]
    if estimate.visibilities is not None:
        visibilities = " ".join(f"{value:.3f}" for value in estimate.visibilities)
        rows.append(("noise", f"visibilities {visibilities}, floor {estimate.noise_floor:.3f}"))
    if fit := estimate.goodness:
        chi = f"chi-squared {fit.chi_squared:.1f} on {fit.degrees_of_freedom} degrees of freedom"
        rows.append(("fit", f"{chi}, p = {fit.p_value:.2g}"))
    if cost := describe_cost(estimate.cost):
        rows.append(("one shot", cost))
    return rows


def describe_cost(cost: Cost) -> str:
    """Return the figures of a cost that are known."""
    forms = ("{:,} qubits", "depth {:,}", "{:,} two-qubit gates", "{:,} calls of U")
    pairs = zip(forms, cost.model_dump().values(), strict=True)
    return ", ".join(form.format(value) for form, value in pairs if value is not None)


def table(rows: list[tuple[str, str]]) -> str:
    """Lay out labelled lines for a terminal."""
    width = max(len(name) for name, _ in rows)
    return "\n".join(printable(f"{name:<{width}}  {text}") for name, text in rows)


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def with_error(value: float, stderr: float) -> str:
    """Return "value ± stderr", both to two digits of the error."""
    return f"{rounded(value, stderr)} ± {rounded(stderr, stderr)}"


def rounded(value: float, stderr: float) -> str:
    """Return a value to two digits of its error."""
    if not stderr > 0:
        return f"{value:.12g}"
    return f"{value:.{max(0, 1 - math.floor(math.log10(stderr)))}f}"

"""Results as text: labelled lines, HTML and CSV. What a user wrote stays text in each."""

from __future__ import annotations

import html
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from upea.files import PathLike, write_atomically
from upea.inference.findings import Findings
from upea.records.schema import Cost

if TYPE_CHECKING:
    import pandas as pd

_MAX_LEVEL_ROWS = 24


class Summarised(ABC):
    """A result that shows its labelled lines and its warnings, as text or in a notebook."""

    warnings: tuple[str, ...]

    @abstractmethod
    def summary(self) -> list[tuple[str, str]]:
        """Return the lines, as (label, text)."""

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, without any records."""
        return {name: value for name, value in vars(self).items() if name != "records"}

    def __repr__(self) -> str:
        return table(self._lines())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'
        cells = ([html.escape(printable(text)) for text in line] for line in self._lines())
        rows = (f"<tr>{cell.format('th', name)}{cell.format('td', x)}</tr>" for name, x in cells)
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'

    def _lines(self) -> list[tuple[str, str]]:
        return [*self.summary(), *(("warning", text) for text in self.warnings)]


def summary_rows(estimate: Findings) -> list[tuple[str, str]]:
    """Return the lines that describe an estimate, as (label, text)."""
    record, stderr = estimate.record, estimate.stderr
    low, high = (rounded(end, stderr) for end in estimate.interval)
    unit = {"phase": " turns", "angle": " rad"}.get(estimate.kind, "")
    rows = [(estimate.kind, with_error(estimate.value, stderr) + unit)]
    rows.append((f"{100 * estimate.confidence:g}% interval", f"{low} to {high}"))
    if estimate.nearest_integer is not None:
        whole = record.quantity.scale
        rows.append(("nearest integer", f"{estimate.nearest_integer} of {whole:.0f}"))
    if estimate.uncorrected != estimate.value:
        rows.append(("uncorrected", rounded(estimate.uncorrected, stderr)))
    trotter = record.quantity.systematic_error
    if trotter:
        size = f"at most {trotter:.2g} (a bound)"
        if record.quantity.systematic_kind == "estimate":
            size = f"{trotter:.2g} (an estimate) from solving H classically"
        rows.append(("Trotter error", f"{size}, in the interval"))
    if (allowance := estimate.systematic_error - trotter) > 1e-3 * stderr:
        name = "steps and noise" if record.protocol.step_errors else "noise allowance"
        rows.append((name, f"{allowance:.2g}, in the interval"))
    if (mean := record.runs[0].mean_energy) is not None:
        rows.append(("state's mean energy", f"{mean:.6g} (computed, not measured)"))
    rows += _level_rows(estimate)
    backends = ", ".join(dict.fromkeys(run.backend for run in record.runs))
    if any(run.powers == "spectrum" for run in record.runs):
        backends += " (sampled from theory: no circuit ran)"
    rows.append(("method", f"{estimate._fit.method}, {estimate.estimator}"))
    size = f"{record.bits} bits"
    if record.depth is not None:
        size = f"depth {record.depth:,}, {estimate.total_calls:,} calls"
    rows.append(("run", f"{size}, {record.shots} shots on {backends}"))
    if estimate.kind == "expectation" and (plain := estimate.sampling_preparations):
        text = f"{estimate.preparations:,}, where sampling would need up to {plain:,}"
        rows.append(("preparations", text))
    if copies := estimate._copies:
        used, total = sum(each.used for each in copies), len(copies)
        rows.append(("copies", f"{total} side by side" + f", {used} used" * (used < total)))
    if simulated := record.runs[0].simulated:
        rows.append(("simulated", simulated))
    rows += [("note", text) for text in dict.fromkeys(x for run in record.runs for x in run.notes)]
    if measures := _mitigation(estimate):
        rows.append(("mitigation", measures))
    if estimate.visibilities is not None:
        most, least = (f"{each(estimate.visibilities):.0%}" for each in (max, min))
        where = "on the dimmest counting qubit" if record.depth is None else "at the highest power"
        text = most if most == least else f"{most} at best, and {least} {where}"
        if record.depth is None and estimate.noise_floor >= 0.005:
            text += f"; {estimate.noise_floor:.0%} of shots are pure noise"
        rows.append(("signal left", text))
    if fit := estimate.goodness:
        chi = f"chi-squared {fit.chi_squared:.1f} on {fit.degrees_of_freedom} degrees of freedom"
        rows.append(("fit", f"{chi}, p = {fit.p_value:.2g}"))
    if cost := describe_cost(estimate.cost):
        rows.append(("one shot", cost))
    return rows


def _level_rows(estimate: Findings) -> list[tuple[str, str]]:
    levels, rows = estimate.components, []
    if len(levels) > 1 or levels[0].blended:
        lowest = min(levels, key=lambda level: level.value) if estimate.kind == "energy" else None
        for number, level in enumerate(levels, start=1):
            if number <= _MAX_LEVEL_ROWS or level is lowest:
                text = f"{with_error(level.value, level.stderr)}, weight {level.weight:.3f}"
                text += f" ± {level.weight_stderr:.3f}"
                rows.append((f"level {number}", text + ", a blend" * level.blended))
        if len(rows) < len(levels):
            rows.append(("further levels", f"{len(levels) - len(rows)}, in components"))
    if estimate.visibilities is None and estimate.unresolved_weight >= 5e-4:
        rows.append(("unresolved weight", f"{estimate.unresolved_weight:.3f}"))
    return rows


def _mitigation(estimate: Findings) -> str:
    runs = estimate.record.runs
    names = []
    for name in ("twirl", "decouple", "verify"):
        on = [bool(getattr(run, name)) for run in runs]
        if any(on):
            names.append(name if all(on) else f"{name} in some runs")
    text = ", ".join(names)
    if estimate.kept_share is not None:
        used = "only those" if estimate._fit.verified else "all shots"
        text += f" ({estimate.kept_share:.1%} passed, and the fit uses {used})"
    if estimate.kind == "angle":
        return text
    if any(run.longest_wait is not None and not run.twirl for run in runs):
        text = f"{text or 'none'}; coherent errors are not in the interval"
    return text or ("none" if any(run.fidelity is not None for run in runs) else "")


def describe_cost(cost: Cost) -> str:
    """Return the figures of a cost that are known."""
    forms = ("{:,} qubit{}", "{:,} layer{} of gates", "{:,} two-qubit gate{}", "{:,} call{} of U")
    pairs = zip(forms, cost.model_dump().values(), strict=True)
    return ", ".join(form.format(n, "s" * (n != 1)) for form, n in pairs if n is not None)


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


def write_csv(table: pd.DataFrame, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a table whose text a spreadsheet will not take for a formula, nor a terminal obey."""
    safe = table.copy()
    for name, column in table.select_dtypes(exclude="number").items():
        texts = column.astype(str).map(printable, na_action="ignore")
        safe[name] = texts.str.replace(r"^(?=\s*[=+@-])", "'", regex=True)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"), overwrite=overwrite)

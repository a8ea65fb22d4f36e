"""Results as text: labelled lines for a terminal or a notebook, and CSV files.

A result describes itself as "rows" of (label, text). A row may contain text from a user's file, so
each output format escapes whatever it would otherwise interpret.

In the rows, a "level" is one eigenvalue with the initial state's weight on it, and a "blend" stands
for several unresolved levels. A run uses either a counting register of some `bits`, or a "ladder":
a series of circuits that each apply one power of U, up to its `depth`. A "visibility" is the share
of the ideal signal that is left under noise. "Copies" are instances of the circuit that ran side by
side on different qubits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from upea.files import PathLike, write_atomically
from upea.formatting import (
    MIN_SHOWN_ALLOWANCE,
    UNITS,
    Tabulated,
    counted,
    interval_ends,
    interval_name,
    printable,
    rounded,
    significant,
    value_with_unit,
    with_error,
)
from upea.inference.findings import EstimateBase
from upea.records.schema import Cost

if TYPE_CHECKING:
    import pandas as pd

# A summary lists at most this many levels, and for an energy also the lowest.
_MAX_LEVEL_ROWS = 24
# Smaller values of these two would print as zero.
_MIN_SHOWN_NOISE_FLOOR = 0.005
_MIN_SHOWN_WEIGHT = 5e-4
# The words for the values of `Estimate.estimator`.
_ESTIMATOR_NAMES = {
    "mle": "maximum likelihood",
    "multi-level mle": "maximum likelihood, allowing for several levels",
    "noise-aware mle": "maximum likelihood, with a model of the noise",
    "mixture": "maximum likelihood, with either sign of the phase in each shot",
    "moment": "first moment of the outcomes",
    "mode": "most frequent outcome",
}


class Summarised(Tabulated, ABC):
    """A base class for results that print as labelled lines, followed by their warnings."""

    warnings: tuple[str, ...]

    @abstractmethod
    def summary(self) -> list[tuple[str, str]]:
        """Return the lines that describe the result, as (label, text), without the warnings."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict of the attributes, without the raw `records`.
        """
        return {name: value for name, value in vars(self).items() if name != "records"}

    def _shown_rows(self) -> list[tuple[str, str]]:
        return [*self.summary(), *(("warning", text) for text in self.warnings)]


def summary_rows(estimate: EstimateBase) -> list[tuple[str, str]]:
    """Return the lines that describe an estimate, as (label, text)."""
    rows = [*_value_rows(estimate), *_systematic_error_rows(estimate)]
    mean_energy = estimate.record.runs[0].mean_energy
    if mean_energy is not None:
        text = significant(mean_energy, estimate.record.quantity.value_per_turn)
        label = "states' mean gap" if estimate.kind == "gap" else "state's mean energy"
        rows.append((label, f"{text} (computed, not measured)"))
    rows += _level_rows(estimate)
    rows += _run_rows(estimate)
    if mitigation := _describe_mitigation(estimate):
        rows.append(("mitigation", mitigation))
    if signal := _describe_signal(estimate):
        rows.append(("signal left", signal))
    if estimate.goodness:
        rows.append(("fit", estimate.goodness._in_words))
    if cost := describe_cost(estimate.cost):
        rows.append((cost_label(estimate.record.depth), cost))
    notes = dict.fromkeys(note for run in estimate.record.runs for note in run.notes)
    return rows + [("note", note) for note in notes]


def cost_label(depth: int | None) -> str:
    """Return the label for a cost. A ladder's shots differ, and its cost is that of the deepest."""
    return "deepest shot" if depth else "one shot"


def _value_rows(estimate: EstimateBase) -> list[tuple[str, str]]:
    """Return the rows for the value, its interval, the nearest count and the uncorrected value."""
    stderr = estimate.stderr
    rows = [
        (estimate.kind, value_with_unit(estimate.value, stderr, UNITS.get(estimate.kind))),
        (interval_name(estimate.confidence), interval_ends(estimate.interval, stderr)),
    ]
    if estimate.nearest_integer is not None:
        all_inputs = estimate.record.quantity.scale
        rows.append(("nearest integer", f"{estimate.nearest_integer} of {all_inputs:.0f} inputs"))
    if estimate.uncorrected != estimate.value:
        uncorrected = rounded(estimate.uncorrected, stderr)
        rows.append(("uncorrected", f"{uncorrected} (before the bias correction)"))
    return rows


def _systematic_error_rows(estimate: EstimateBase) -> list[tuple[str, str]]:
    """Return rows for the two parts of the systematic error: Trotter error and other bias."""
    record = estimate.record
    rows = []
    trotter_error = record.quantity.systematic_error
    if trotter_error:
        if record.quantity.systematic_kind == "estimate":
            size = f"{trotter_error:.2g} (estimated by solving H classically)"
        elif record.quantity.systematic_kind == "perturbative":
            size = f"{trotter_error:.2g} (estimated by perturbation theory)"
        else:
            size = f"at most {trotter_error:.2g} (a bound)"
        rows.append(("Trotter error", f"{size}, included in the interval"))
    allowance = estimate.systematic_error - trotter_error
    if allowance > MIN_SHOWN_ALLOWANCE * estimate.stderr:
        if record.protocol.step_errors:  # the fit extrapolated to a Trotter step of 0
            label, cause = "bias allowance", "a possible bias from Trotter steps and noise"
        else:
            label, cause = "noise allowance", "a possible bias from noise"
        rows.append((label, f"{allowance:.2g} for {cause}, included in the interval"))
    return rows


def _level_rows(estimate: EstimateBase) -> list[tuple[str, str]]:
    """Return a row for each level, heaviest first, and one for the weight that is in none.

    A single resolved level gets no row, since it is the estimate itself.
    """
    levels = estimate.components
    rows = []
    if len(levels) > 1 or levels[0].blended:
        lowest = min(levels, key=lambda level: level.value) if estimate.kind == "energy" else None
        for number, level in enumerate(levels, start=1):
            if number <= _MAX_LEVEL_ROWS or level is lowest:
                weight = f"{level.weight:.3f} ± {level.weight_stderr:.3f}"
                text = f"{with_error(level.value, level.stderr)}, weight {weight}"
                if level.blended:
                    text += ", a blend of unresolved levels"
                rows.append((f"level {number}", text))
        omitted = len(levels) - len(rows)
        if omitted:
            rows.append(("further levels", f"{omitted} more, listed in the result's components"))
    # Under noise, lost weight cannot be told from decay, so it is not shown.
    if estimate.visibilities is None and estimate.unresolved_weight >= _MIN_SHOWN_WEIGHT:
        text = f"{estimate.unresolved_weight:.3f} of the state is in none of the levels found"
        rows.append(("unresolved weight", text))
    return rows


def _run_rows(estimate: EstimateBase) -> list[tuple[str, str]]:
    """Return the rows that say how the data was taken: method, size, backend and copies."""
    record = estimate.record
    names = ("an unknown backend" if x.backend == "unknown" else x.backend for x in record.runs)
    size = f"{counted(record.shots, 'shot')} on {', '.join(dict.fromkeys(names))}"
    if any(run.powers == "spectrum" for run in record.runs):
        size += " (sampled from theory: no circuit ran)"
    if record.depth is None:
        size = f"{counted(record.bits, 'bit')}, {size}"
    elif record.depth:
        size = (
            f"depth {record.depth:,}, {size}, {counted(estimate.total_calls, 'call')} of U in all"
        )
    rows = [
        ("method", estimate._fit.method),
        ("estimator", _ESTIMATOR_NAMES.get(estimate.estimator, estimate.estimator)),
        ("run", size),
    ]
    if estimate.kind == "expectation" and record.depth != 0 and estimate.sampling_preparations:
        text = (
            f"{estimate.preparations:,}, where direct sampling would need up to "
            f"{estimate.sampling_preparations:,} for the same error"
        )
        rows.append(("preparations", text))
    if copies := estimate._copies:
        text = f"{len(copies)} side by side"
        used = sum(copy.used for copy in copies)
        if used < len(copies):
            text += f", of which the value uses {used}"
        rows.append(("copies", text))
    if simulated := record.runs[0].simulated:
        rows.append(("simulated", simulated))
    return rows


def _describe_mitigation(estimate: EstimateBase) -> str:
    """Return which error mitigation was on, or "" if there is nothing to say, as without noise."""
    runs = estimate.record.runs
    names = []
    for option in ("twirl", "decouple", "verify"):
        is_on = [bool(getattr(run, option)) for run in runs]
        if any(is_on):
            names.append(option if all(is_on) else f"{option} in some runs")
    text = ", ".join(names)
    if estimate.kept_share is not None:
        used = "only those" if estimate._fit.verified else "all shots"
        text += f" ({estimate.kept_share:.1%} of shots passed, and the fit uses {used})"
    if estimate.kind == "angle":  # it measures a coherent error, so twirling is off on purpose
        return text
    # Only a run on a device, or on a model of one, records its longest wait.
    if any(run.longest_wait is not None and not run.twirl for run in runs):
        return f"{text or 'none'}; coherent errors are not in the interval"
    is_noisy = any(run.fidelity is not None for run in runs)
    if is_noisy and not text:
        return "none"
    return text


def _describe_signal(estimate: EstimateBase) -> str:
    """Return the highest and the lowest visibility in words, or "" if none was fitted."""
    if estimate.visibilities is None:
        return ""
    is_register = estimate.record.depth is None
    highest = f"{max(estimate.visibilities):.0%}"
    lowest = f"{min(estimate.visibilities):.0%}"
    text = highest
    if lowest != highest:
        where = "on the noisiest counting qubit" if is_register else "at the highest power"
        text = f"{highest} at best, and {lowest} {where}"
    if is_register and estimate.noise_floor >= _MIN_SHOWN_NOISE_FLOOR:
        text += f"; {estimate.noise_floor:.0%} of shots are pure noise"
    return text


def describe_cost(cost: Cost) -> str:
    """Return the known parts of one shot's cost, such as "5 qubits, 15 calls of U"."""
    parts = []
    if cost.qubits is not None:
        parts.append(counted(cost.qubits, "qubit"))
    if cost.depth is not None:
        parts.append(counted(cost.depth, "layer") + " of gates")
    if cost.two_qubit_gates is not None:
        parts.append(counted(cost.two_qubit_gates, "two-qubit gate"))
    if cost.unitary_calls is not None:
        parts.append(counted(cost.unitary_calls, "call") + " of U")
    return ", ".join(parts)


def write_csv(table: pd.DataFrame, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a table as CSV, with its text columns made safe to open.

    Control characters are escaped. Text that starts with =, +, @ or - gets a leading apostrophe, so
    that a spreadsheet does not run it as a formula.
    """
    safe = table.copy()
    for name, column in table.select_dtypes(exclude="number").items():
        texts = column.astype(str).map(printable, na_action="ignore")
        safe[name] = texts.str.replace(r"^(?=\s*[=+@-])", "'", regex=True)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"), overwrite=overwrite)

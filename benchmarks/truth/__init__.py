"""The benchmark of truth: do the intervals, the lists of levels and the dry runs hold?

Each draw is a random problem of any kind, run with a random form, device and number of shots.
`problems.py` draws the problems, `runs.py` runs them, and `scores.py` compares each result with the
exact answer. Run it before any change to the statistics.
"""

import numpy as np
import pandas as pd

from benchmarks.measure import Row, at_least, at_most, covers, results
from benchmarks.truth import problems, runs, scores

DRAWS = 3000
SLICES = ("kind", "form", "shots", "backend", "state", "width", "copies")
# An error beyond this many half-widths is gross.
GROSS = 3
PERCENT = "{:.1%}"


def scored(run):
    """Return a run's slices and figures, as one row of a table."""
    if run.record is None:
        return run.slices | {"refused": True}
    return run.slices | {"refused": False, **scores.score(run)._asdict()}


def draw(rng):
    return scored(runs.run(rng))


def coverage_rows(table, answered):
    yield Row("Draws that were refused before they ran", f"{table.refused.mean():.1%}")
    yield covers("All answers: coverage", answered.miss <= 1, 0.93)
    for column in SLICES:
        for name, own in answered.groupby(column):
            details = (
                f"{table.refused[table[column] == name].mean():.0%} refused",
                f"{own.warned.mean():.0%} warn",
                f"median half-width {own.half_width.median():.1e} turns",
            )
            yield covers(f"{name} ({', '.join(details)}): coverage", own.miss <= 1, 0.9)
    gross = answered.index[(answered.miss > GROSS) & ~answered.warned]
    yield at_most("Errors past three half-widths with no warning", len(gross), 3)
    yield Row("Their seeds", ", ".join(map(str, gross)) or "none")


def level_rows(answered):
    listed = answered.listed.sum()
    detail = f" of {listed:,.0f}; {answered.missed.sum() / listed:.1%} miss their level"
    yield at_most(
        "False levels, not marked as blends", answered.false.sum() / listed, 0.02, PERCENT, detail
    )
    # A run with no signal has an interval that spans every energy, so it passes over nothing.
    energies = answered[answered.passed_over.notna()]
    is_silent = (energies.passed_over > scores.FALSE_BEYOND) & ~energies.lowest_warned
    title = f"Energies, {len(energies)} runs: `lowest` passes over a weight of 5% in silence"
    yield at_most(title, is_silent.mean(), 0.02, PERCENT)
    yield Row("The same runs: `lowest` warns", f"{energies.lowest_warned.mean():.1%}")


def eigenstate_rows(answered):
    """Warnings on runs with nothing wrong would teach users to ignore all warnings."""
    has_many_shots = answered.shots.isin([runs.shots_slice(512), runs.shots_slice(8192)])
    pure = answered[(answered.state == problems.EIGENSTATE) & has_many_shots & answered.has_signal]
    title = f"Eigenstates from 512 shots on, {len(pure)} runs with a signal"
    yield Row(f"{title}: warn", f"{pure.warned.mean():.1%}")
    warned = pure.warned[~pure.called_too_deep]
    yield at_most(f"The {len(warned)} not called too deep: warn", warned.mean(), 0.05, PERCENT)
    yield Row(f"{title}: median half-width in turns", f"{pure.half_width.median():.2e}")


def forecast_rows(answered):
    """These limits guard what is reached. docs/benchmarks.md says why the aims are missed."""
    warns = answered.dry_run_warned

    def holds(ratios):
        return (np.abs(np.log(ratios)) <= np.log(2)) | warns

    is_near = holds(answered.forecast_ratio)
    title = "The dry run is within a factor of 2, or warns"
    yield at_least(f"{title} (the aim is 90%)", is_near.mean(), 0.72, PERCENT)
    as_stated = is_near[answered.backend.isin(runs.AS_STATED)]
    yield Row("The same on backends that are as they state", f"{as_stated.mean():.1%}")
    yield Row("The same against stderr", f"{holds(answered.forecast_over_stderr).mean():.1%}")
    is_hopeful, is_gloomy = answered.forecast_ratio < 1 / 2, answered.forecast_ratio > 2
    yield Row(
        "Over twice the expected error, with no warning", f"{(is_hopeful & ~warns).mean():.1%}"
    )
    yield Row("Under half of it, with no warning", f"{(is_gloomy & ~warns).mean():.1%}")
    yield Row("Dry runs that warn (the aim is 25%)", f"{warns.mean():.1%}")
    has_enough_shots = answered.shots != runs.shots_slice(4)
    yield at_most("The same from 32 shots on", warns[has_enough_shots].mean(), 0.25, PERCENT)
    yield Row("Intervals that span aliases (the aim is 2%)", f"{answered.spans_aliases.mean():.1%}")
    unforeseen = answered.spans_aliases & ~warns
    yield at_most("The same with no warning from the dry run", unforeseen.mean(), 0.02, PERCENT)


def verdicts(table):
    answered = table[~table.refused].infer_objects()
    yield from coverage_rows(table, answered)
    yield from level_rows(answered)
    yield from eigenstate_rows(answered)
    yield from forecast_rows(answered)


def rows():
    yield from verdicts(pd.DataFrame(results(draw, DRAWS)))

"""Gather a local run's batches, check them, and keep those of a run that is cut short."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from pathlib import Path

import numpy as np

from upea.errors import ExecutionError
from upea.execution.base import Compiled, LocalRunner
from upea.progress import notify
from upea.records.record import Record
from upea.records.tables import Counts, Settings

# With so many offsets and shots, chance cannot make every outcome 0.
_VARIED_OFFSETS, _ENOUGH_SHOTS = 8, 256


def gather(
    runner: LocalRunner,
    compiled: Compiled,
    rng: np.random.Generator,
    record_of: Callable[[Counts, bool], Record],
    out: Path | None,
) -> Record:
    """Run every row. `record_of` takes the counts so far, and whether they are all."""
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
    measured = np.bincount(counts.setting, counts.count, len(settings))
    if not np.array_equal(measured, settings.shots):
        raise ExecutionError(
            f"{name} returned {measured.sum():.0f} shots, where {settings.shots.sum()} were due"
        )
    varied = len(np.unique(settings.offset)) >= _VARIED_OFFSETS and measured.sum() >= _ENOUGH_SHOTS
    if varied and not counts.outcome.any():
        raise ExecutionError(
            f"{name} returned only zeros, as a sampler does when its backend keeps no single "
            "shots. Pass the backend itself."
        )

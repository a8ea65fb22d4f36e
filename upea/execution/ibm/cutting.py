"""Cut a run into jobs, so that a recalibration of the device between two jobs does the least harm.

An estimate compares circuits of different depths. If the deep ones met another calibration than
the shallow ones, the change would pass for a part of the signal. So the circuits of one estimate,
called a *family*, stay in one job if they fit. Otherwise every job gets its share of every depth.

A *row* is one circuit with one set of parameter values and its shots. A row's *load* is the largest
share that it takes of any of a job's limits, so a job's loads add up to at most 1.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Ints

# The service runs a job in shot loops, each of which holds every circuit in proportion to its rows.
# IBM's draft guide to this limits the size of the smallest such loop, but does not say to what. Its
# larger example has this limit, within which upea stays when it puts several families in one job.
MAX_SMALLEST_LOOP = 100
# One family may go up to this before its small circuits get a job of their own. It is a judgement,
# which weighs the risk of a refusal against that of a recalibration between those jobs.
_MAX_LOOP_OF_A_FAMILY = 280
# To keep the depths together, a family may take this many times the fewest jobs that would hold it.
# It is a judgement, which weighs the jobs' overhead against the risk of a recalibration.
_MAX_JOBS_OVER_FEWEST = 1.5
# Shares of a job that add up to exactly 1 must still fit after rounding.
_ROUNDING_MARGIN = 1e-9


class Circuit(NamedTuple):
    """What one circuit and its rows take of a job."""

    rows: Ints
    # The load of each row, by all the limits but that on the size of a request.
    loads: Floats
    # The shares of a request that the circuit itself takes, and the values of each of its rows.
    size: float
    row_size: float


def cut_into_jobs(
    families: Sequence[Sequence[Circuit]], shots: Ints, replicates: Ints
) -> list[Ints]:
    """Return the rows of each job, in rising order. All rows of a job have the same `shots`.

    Rows with the same number in `replicates` cancel each other's errors, so they follow one another
    and are seldom separated.
    """
    bundles: list[list[Circuit]] = []
    for family in families:
        joined = [*bundles[-1], *family] if bundles else []
        if joined and _jobs_needed(joined) == 1 and _smallest_loop(joined) <= MAX_SMALLEST_LOOP:
            bundles[-1] = joined
        else:
            bundles += _bundles_of(family)
    circuit_by_row = np.zeros(len(shots), np.int64)
    for number, circuit in enumerate(itertools.chain.from_iterable(families)):
        circuit_by_row[circuit.rows] = number
    jobs = (np.sort(rows) for bundle in bundles for rows in _jobs_of(bundle, shots, replicates))
    return [part for rows in jobs for part in _within_loop_limit(rows, circuit_by_row)]


def _within_loop_limit(rows: Ints, circuit_by_row: Ints) -> Iterator[Ints]:
    """Split a job whose smallest shot loop is too long, into jobs of circuits of similar sizes."""
    while len(rows):
        circuits, sizes = np.unique(circuit_by_row[rows], return_counts=True)
        taken = np.argsort(-sizes, kind="stable")
        while np.sum(sizes[taken] // sizes[taken[-1]]) > _MAX_LOOP_OF_A_FAMILY:
            taken = taken[:-1]
        is_taken = np.isin(circuit_by_row[rows], circuits[taken])
        yield rows[is_taken]
        rows = rows[~is_taken]


def _smallest_loop(circuits: Sequence[Circuit]) -> int:
    """Return the rows of the smallest shot loop that holds these circuits in proportion."""
    rows = np.array([len(circuit.rows) for circuit in circuits])
    return int(np.sum(rows // rows.min()))


def _loads(circuits: Sequence[Circuit]) -> Floats:
    """Return the loads of the rows, circuit by circuit, in jobs that send all of these circuits."""
    room = 1 - sum(circuit.size for circuit in circuits)
    return np.concatenate(
        [np.maximum(each.loads, each.row_size / room if room > 0 else np.inf) for each in circuits]
    )


def _jobs_needed(circuits: Sequence[Circuit]) -> float:
    """Return about how many jobs these circuits take, or infinity if no job can hold them all."""
    loads = _loads(circuits)
    return math.inf if loads.max() > 1 else math.ceil(loads.sum() - _ROUNDING_MARGIN)


def _bundles_of(family: Sequence[Circuit]) -> list[list[Circuit]]:
    """Divide a family into as few *bundles* as is practical: circuits that are sent together.

    One bundle is enough, unless the circuits fill most of a request. They are then dealt out from
    the largest down, each to the smallest bundle, so that the bundles have similar depths.
    """
    divisions = []
    for number in range(1, len(family) + 1):
        bundles: list[list[Circuit]] = [[] for _ in range(number)]
        for circuit in sorted(family, key=lambda each: -each.size):
            min(bundles, key=lambda bundle: sum(each.size for each in bundle)).append(circuit)
        divisions.append((sum(map(_jobs_needed, bundles)), bundles))
        if number >= min(jobs for jobs, _ in divisions):  # each further bundle takes a job
            break
    fewest = min(jobs for jobs, _ in divisions)
    return next(bundles for jobs, bundles in divisions if jobs <= _MAX_JOBS_OVER_FEWEST * fewest)


def _jobs_of(bundle: Sequence[Circuit], shots: Ints, replicates: Ints) -> Iterator[Ints]:
    """Yield the rows of a bundle's jobs, each with about the same share of every circuit."""
    rows, loads = np.concatenate([circuit.rows for circuit in bundle]), _loads(bundle)
    order = np.arange(len(rows))
    if len(bundle) > 1:
        # Interleave the circuits, by spreading each one's rows evenly from 0 to 1.
        ranks = [replicates[each.rows].argsort(kind="stable").argsort() for each in bundle]
        positions = np.concatenate([(rank + 0.5) / len(rank) for rank in ranks])
        order = positions.argsort(kind="stable")
    for row_shots in np.unique(shots[rows])[::-1]:
        chosen = order[shots[rows[order]] == row_shots]
        ends = _job_ends(loads[chosen], capacity=1)
        if len(bundle) > 1:
            # A small last job would lack some depths, so the jobs are made about equally large.
            even_capacity = loads[chosen].sum() / len(ends) + 2 * loads[chosen].max()
            ends = _job_ends(loads[chosen], min(even_capacity, 1))
        yield from np.split(rows[chosen], ends[:-1])


def _job_ends(loads: Floats, capacity: float) -> list[int]:
    """Return where each job ends, if it takes consecutive rows while they fit, and at least one."""
    load_before = np.append(0, loads.cumsum())
    ends, start = [], 0
    while start < len(loads):
        full_at = load_before[start] + capacity + _ROUNDING_MARGIN
        size = max(1, int(load_before.searchsorted(full_at)) - 1 - start)
        # Rows come in pairs, a setting and its mirror image, whose errors cancel. An even size
        # keeps each pair in one job.
        if 1 < size < len(loads) - start:
            size -= size % 2
        start += size
        ends.append(start)
    return ends

"""Tell when each shot of a job ran, so that a drift of the device can be seen.

A *row* is one circuit with one set of parameter values. IBM's devices do not finish one row before
they start the next. They run the first shot of every row, then the second shot of every row, and so
on. Such a pass through all the shots is a *shot loop*. So it is a shot's number that tells its
time, and not its row's number.

A record does not list single shots. A job's duration is cut into a few equal *slices*, and the
outcomes of each slice are counted apart.
"""

import numpy as np

from upea.arrays import Floats, Ints
from upea.records.tables import SLICES_PER_JOB


def loop_fractions(shots: int) -> Floats:
    """Return the share of a shot loop that has passed at each shot of a row, on average."""
    return np.asarray((np.arange(shots) + 0.5) / shots)


def slice_numbers(fractions: Floats, job: int = 0) -> Ints:
    """Return the slice at each of these fractions of a job. Later jobs have later slices."""
    return np.asarray(SLICES_PER_JOB * job + (SLICES_PER_JOB * fractions).astype(np.int64))

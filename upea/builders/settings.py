"""Draw the offsets and mirror bits, and share the shots among them.

An estimate is unbiased if the distribution of the offsets is unchanged by shifts and negation.
Independent offsets have that property. So does a *lattice*, a set of evenly spread offsets with one
random shift, which needs far fewer distinct settings. A *mirrored* setting measures the negated
phase, so each offset has one or two *sides*. A *twirl* surrounds gates with random Pauli gates, and
each setting gets its own draw of those, called a *frame*.
"""

from typing import Literal

import numpy as np

from upea.errors import InputError
from upea.inference.circle import wrap
from upea.records.schema import Protocol
from upea.records.tables import Settings

Offsets = Literal["auto", "independent"] | int
OffsetRange = Literal["circle", "bin"]

MAX_SETTINGS = 2**20
# Four rows of one-bit tests share an offset, and add these to it.
QUARTERS = np.array([0, 0.5, 0.25, 0.75])
# Up to this many shots, each has an offset of its own by default, as in the paper.
_INDEPENDENT_UP_TO = 64
# (lattices, offsets in each), best first. Under noise, several lattices measure how much the
# choice of offsets matters.
_IDEAL_SHAPES = [(1, 16), (1, 20), (1, 25), (1, 15), (1, 12)]
_NOISY_SHAPES = [(8, 8), (10, 5), (10, 10), (8, 5), (8, 4)]

# Under noise, a user's number of offsets is cut into 8 lattices if each gets 4 or more.
_NOISY_LATTICES = 8
_FEWEST_POINTS = 4
# Half of the golden section's shorter part, (3 - √5)/4.
_HALF_GOLDEN_SECTION = 0.191

# In simulations, these numbers of frames kept a twirl's scatter well below the shot noise.
_MIN_FRAMES = 512
_MAX_FRAMES = 4096
_SHOTS_A_FRAME = 16


def draw_settings(
    protocol: Protocol,
    shots: int,
    rng: np.random.Generator,
    *,
    offsets: Offsets = "auto",
    offset_range: OffsetRange = "circle",
    mirror: bool = True,
    noiseless: bool = True,
    twirled: bool = False,
) -> Settings:
    """Return settings whose shots add up to `shots`, and differ by one at most."""
    sides = 2 if mirror else 1
    if protocol.method == "pea" and not protocol.shares_state:
        repeats = copies_for_twirl(sides, shots) if twirled else 1
        return _spread(np.zeros((repeats, 1)), sides, shots, rng)
    few = offsets == "auto" and shots <= _INDEPENDENT_UP_TO
    if offsets == "independent" or few or protocol.shares_state:
        _check_size(shots)
        # Half are mirrored; a coin decides for the odd one out.
        mirrors = rng.permutation((np.arange(shots) + rng.integers(2)) % sides)
        drawn = _in_range(rng.random(shots), protocol, offset_range)
        if protocol.method == "pea":
            drawn = np.zeros(shots)
        return Settings(drawn, mirrors, np.ones(shots, np.int64), np.arange(shots))

    if isinstance(offsets, int):
        if offsets > shots:
            raise InputError(f"{offsets} offsets need at least as many shots, not {shots}")
        _check_size(offsets * sides)
        can_be_cut = offsets % _NOISY_LATTICES == 0 and offsets >= _NOISY_LATTICES * _FEWEST_POINTS
        lattices = _NOISY_LATTICES if can_be_cut and not noiseless else 1
        points = offsets // lattices
    elif twirled:
        lattices, points = _twirled_shape(sides, shots)
    else:
        shapes = _IDEAL_SHAPES if noiseless else _NOISY_SHAPES
        shapes = [shape for shape in shapes if shape[0] * shape[1] * sides <= shots]
        # Equal shots for every setting make one job on a device, not two.
        even = [shape for shape in shapes if shots % (shape[0] * shape[1] * sides) == 0]
        lattices, points = (even or shapes)[0]
    size = 2**protocol.bits
    # An odd number of bins near the golden section spreads the points round the circle, and the
    # further 1/points of a bin spreads them evenly within the bins.
    step = (2 * int(_HALF_GOLDEN_SECTION * size) + 1 + 1 / points) / size
    grid = wrap(rng.random((lattices, 1)) + step * np.arange(points))
    if twirled and lattices == 1:  # as replicates, the offsets show the scatter between frames
        grid = grid.T
    return _spread(_in_range(grid, protocol, offset_range), sides, shots, rng)


def frames_for(shots: int) -> int:
    """Return how many settings a twirl needs."""
    return min(max(shots // _SHOTS_A_FRAME, _MIN_FRAMES), _MAX_FRAMES, shots)


def copies_for_twirl(rows: int, shots: int) -> int:
    """Return how often to repeat `rows` settings so that a twirl has enough frames.

    A number within a factor of 2 is preferred if it gives every setting the same shots.
    """
    wanted = max(1, frames_for(shots) // rows)
    even = [n for n in range((wanted + 1) // 2, 2 * wanted) if shots % (n * rows) == 0]
    return min(even, key=lambda copies: abs(copies - wanted), default=wanted)


def _twirled_shape(sides: int, shots: int) -> tuple[int, int]:
    """Return the number of lattices and the offsets in each, at best with equal shots for all."""
    shapes = [(copies_for_twirl(points * sides, shots), points) for points in (8, 5, 4)]
    return next((s for s in shapes if shots % (s[0] * s[1] * sides) == 0), shapes[0])


def _in_range(offsets: np.ndarray, protocol: Protocol, offset_range: OffsetRange) -> np.ndarray:
    """Return the offsets as they are, or for the range "bin" modulo the width of one bin."""
    return offsets % 2.0**-protocol.bits if offset_range == "bin" else offsets


def _spread(grid: np.ndarray, sides: int, shots: int, rng: np.random.Generator) -> Settings:
    """Share the shots evenly among a grid's offsets and their sides. Each row is one lattice."""
    rows = grid.size * sides
    # The shots left over go to settings at random, which favours no offset and no side.
    shares = shots // rows + (rng.permutation(rows) < shots % rows)
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    replicates = np.arange(rows) // (grid.shape[1] * sides)
    return Settings(grid.ravel()[order // sides], order % sides, shares[order], replicates[order])


def _check_size(settings: int) -> None:
    if settings > MAX_SETTINGS:
        raise InputError(
            f"the run would have {settings:,} settings, which exceeds the limit of "
            f"{MAX_SETTINGS:,}: use fewer offsets"
        )

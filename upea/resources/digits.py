"""How well a molecule's energy is defined, given the digits to which its integrals were written."""

import numpy as np

from upea.arrays import Floats
from upea.inputs.hamiltonians.molecules import Molecule

# The digits are read off this many of the largest distinct integrals.
_EXAMINED_VALUES = 256
# Numbers of fewer significant digits are taken to be a model's exact parameters.
_FEWEST_ROUNDED_DIGITS = 4


def rounding_error(molecule: Molecule) -> float:
    """Return an allowance for the shift of an energy by the rounding of the integrals.

    N electrons meet about N²/2 of the integrals. Their independent errors, each within half a unit
    of the last digit, add up to a standard deviation of under N/2 units. Twice that is allowed.

    A lattice model's integrals are exact. It is recognised by having no exchange integrals.
    """
    integrals = molecule.integrals
    if not np.triu(integrals.exchange[0], 1).any():
        return 0.0
    arrays = integrals.one_body, integrals.coulomb, integrals.exchange
    sizes = np.unique(np.abs(np.concatenate(arrays, axis=None)))
    return sum(molecule.target.electrons) * _last_place(sizes[-_EXAMINED_VALUES:])


def _last_place(sizes: Floats) -> float:
    """Return the unit of the last digit in the largest of some rising numbers, or 0 if exact."""
    mantissas = (np.format_float_scientific(size, trim="-").partition("e")[0] for size in sizes)
    digits = max(len(mantissa.replace(".", "")) for mantissa in mantissas)
    if digits < _FEWEST_ROUNDED_DIGITS:
        return 0.0
    unit = 10.0 ** (np.floor(np.log10(sizes[-1])) + 1 - digits)
    # Numbers that were once held in single precision have many decimal digits, which mean nothing.
    single = np.finfo(np.float32)
    if sizes[-1] < single.max and (sizes.astype(np.float32) == sizes).all():
        unit = max(unit, float(single.eps) * sizes[-1])
    return float(unit)

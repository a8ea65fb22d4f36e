"""The tails that are written out, against SciPy's."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, norm

from upea.inference.goodness import chi_squared_tail, normal_half_width


@given(st.integers(1, 5000), st.floats(0, 3), st.floats(1e-6, 1 - 1e-9))
def test_the_tails_are_scipys(freedom, ratio, confidence):
    expected = chi2.sf(ratio * freedom, freedom)
    assert chi_squared_tail(freedom, ratio * freedom) == pytest.approx(
        expected, rel=1e-8, abs=1e-300
    )
    assert normal_half_width(confidence) == pytest.approx(norm.isf((1 - confidence) / 2), rel=1e-8)

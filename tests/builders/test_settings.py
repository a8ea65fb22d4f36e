import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from upea import InputError
from upea.builders.settings import draw_settings
from upea.records.schema import Protocol


def draw(shots, seed=0, bits=4, method="upea", **options):
    protocol = Protocol(bits=bits, method=method)
    return draw_settings(protocol, shots, np.random.default_rng(seed), **options)


@given(st.integers(1, 10**6), st.integers(1, 32), st.booleans(), st.booleans(), st.integers(0, 99))
def test_shots_are_exactly_those_asked_for(shots, bits, mirror, noiseless, seed):
    settings = draw(shots, seed, bits, mirror=mirror, noiseless=noiseless)
    assert settings.shots.sum() == shots
    assert settings.shots.min() >= max(1, settings.shots.max() - 1)
    assert np.all((settings.offset >= 0) & (settings.offset < 1))


@pytest.mark.parametrize("bits", [2, 4, 10, 20])
def test_a_lattice_is_even_within_a_bin_and_spread_round_the_circle(bits):
    offsets = np.unique(draw(4096, bits=bits).offset)
    np.testing.assert_allclose(np.diff(np.sort(offsets * 2**bits % 1)), 1 / 16, atol=1e-6)
    assert np.diff(offsets, append=offsets[0] + 1).max() < 0.25


@pytest.mark.parametrize("shots", [3, 101])
def test_each_shots_offset_is_uniform(shots):
    assert kstest([draw(shots, seed).offset[0] for seed in range(400)], "uniform").pvalue > 1e-3


def test_the_papers_protocol():
    circle, narrow = (
        draw(500, offsets="independent", mirror=False, offset_range=span)
        for span in ("circle", "bin")
    )
    assert len(set(circle.offset)) == 500
    assert not circle.mirror.any()
    assert kstest(narrow.offset * 16, "uniform").pvalue > 1e-3
    assert kstest(circle.offset * 16, "uniform").pvalue < 1e-3


def test_plain_pea_has_one_setting():
    settings = draw(100, method="pea", mirror=False)
    assert (list(settings.offset), list(settings.shots)) == ([0], [100])


@pytest.mark.parametrize(
    ("shots", "offsets", "cause"), [(4, 5, "as many shots"), (10**7, "independent", "limit")]
)
def test_impossible_settings_are_refused(shots, offsets, cause):
    with pytest.raises(InputError, match=cause):
        draw(shots, offsets=offsets)

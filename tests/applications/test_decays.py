"""A survey copes with decays that a device does not state, measures them, and shows changes."""

import json
import math
from datetime import UTC, datetime, timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from qiskit_ibm_runtime.fake_provider import FakeLimaV2

import upea
from benchmarks.decays import JITTER_KHZ
from benchmarks.survey import hidden_device, is_usable, scored
from tests.support import SIGMAS, STORED, assert_covers, quick_and_long, write
from upea.builders.probe_powers import Band, guard_share
from upea.cli import main


def device(**keys):
    """Define the backend "lab", a model of Kingston with these keys."""
    entry = {"kind": "fake", "device": "kingston", **keys}
    write("backends.yaml", yaml.dump({"backends": {"lab": entry}}))
    return "lab"


def detunings(backend, qubits, **options):
    return upea.characterize(backend, qubits, quantities="detuning", **options)


@given(
    rate=st.floats(0, 10),
    gaussian_rate=st.floats(0, 10),
    limit=st.sampled_from([600, 2**20]),
    shots=st.integers(256, 10**8),
)
def test_any_decay_gets_rising_powers_from_1_with_no_wide_gap(rate, gaussian_rate, limit, shots):
    for band in (Band.for_stated(rate, 200), Band.for_measured(rate, gaussian_rate)):
        band = band.limited_to(limit)
        powers = np.array(band.powers(band.guard_size(shots), 6))
        assert powers[0] == 1 and 2 <= powers[-1] <= limit
        assert (powers[1:] >= powers[:-1]).all() and (powers[1:] <= 7 * powers[:-1]).all()
        guard_size = band.guard_size(shots)
        assert 0 < guard_size * guard_share(guard_size, shots) <= 0.5


@pytest.mark.long
def test_a_short_t2_star_is_measured_and_costs_little_precision(tmp_path):
    options, truth = hidden_device(tmp_path, "miscalibrated", 1, jitter_khz=JITTER_KHZ)
    qubits = [qubit for qubit in range(0, 156, 3) if is_usable((qubit,))]
    first = detunings(qubits=qubits, seed=1, **options)
    second = detunings(qubits=qubits, earlier=first, seed=2, **options)
    for report, limit in ((first, 0.6), (second, 0.4)):
        table = scored(report, truth)
        assert table.stderr.median() < limit
        assert_covers(table.hit, 0.95)
    assert 1 / first.table.gaussian_decay.median() == pytest.approx(30, rel=0.15)


def test_a_qubit_with_half_its_t2_is_measured_about_as_well_as_if_that_were_known():
    lab = device(staleness=2)
    blind = detunings(lab, [3, 7, 11, 21], seed=1)
    knowing = detunings(lab, [3, 7, 11, 21], earlier=blind.record, seed=2).table
    table = blind.table
    assert ((table.decay - 2 * table.stated_decay).abs() < SIGMAS * table.decay_stderr).all()
    assert (table.decay_stderr < table.stated_decay).all()  # so that the stated rate would fail
    assert 1 < (table.stderr / knowing.stderr).median() < 1.5


def test_large_detunings_and_couplings_have_their_right_values():
    truth = {"detuning": [[2, 600], [3, 40], [7, -1003], [11, 5000]], "zz": [[2, 3, -1500]]}
    lab = device(measured=truth)
    table = upea.characterize(lab, [2, 3, 7, 11], quantities=list(truth), shots=1024, seed=1).table
    expected = [row[-1] for rows in truth.values() for row in rows]
    assert ((table.value - expected).abs() < SIGMAS * table.stderr).all()
    assert (table.stderr < 2).all()


@pytest.mark.parametrize("staleness", [1, 3])
@quick_and_long(qubits=(2, 10))
def test_each_decay_stands_beside_the_stated_one_and_only_a_worse_chip_warns(qubits, staleness):
    report = upea.characterize(
        device(staleness=staleness), range(20, 20 + qubits), shots=2048, seed=1
    )
    table = report.table
    assert list(table)[7:] == [
        *("warnings", "decay", "decay_stderr", "stated_decay", "gaussian_decay", "decay_unit")
    ]
    # The stated rate of a gate is approximate, since it takes all errors as depolarising.
    tolerance = SIGMAS * table.decay_stderr + 0.1 * table.decay
    assert ((table.decay - staleness * table.stated_decay).abs() < tolerance).mean() > 0.9
    assert ["typically decay" in text for text in report.warnings] == [True] * (staleness > 1)
    assert "times the rate from the calibration data" in str(report)


@pytest.mark.long
def test_slow_noise_is_not_blamed_on_the_gates_or_on_the_calibration():
    report = upea.characterize(device(jitter_khz=JITTER_KHZ), range(20, 28), seed=1)
    gates = report.table[report.table.quantity == "cz"]
    assert (gates.decay / gates.stated_decay).median() == pytest.approx(1, rel=0.3)
    assert (gates.gaussian_decay > 0).mean() > 0.8 and not report.warnings


def test_a_bad_qubit_is_named():
    lab = device(stale_qubits={5: 10})
    (warning,) = upea.characterize(lab, [1, 3, 5, 7, 9], quantities="sx", seed=1).warnings
    assert "predicts on qubit 5. " in warning


def test_two_surveys_show_what_changed_and_nothing_else():
    qubits = [1, 3, 5, 7]
    for name, khz, seed in (("old.json", 0, 1), ("new.json", 4, 2)):
        detunings(device(measured={"detuning": [[3, khz], [5, 9]]}), qubits, seed=seed, out=name)
    old, new = upea.analyze("old.json"), upea.analyze("new.json")
    assert old.date <= new.date and datetime.now(UTC) - old.date < timedelta(hours=1)

    table = new.compare(old)
    assert ((table.change - [0, 4, 0, 0]).abs() < SIGMAS * table.stderr).all()
    assert table.significant.tolist() == [False, True, False, False]
    assert table.stderr.tolist() == pytest.approx(np.hypot(old.table.stderr, new.table.stderr))
    assert old.compare(new).change.tolist() == pytest.approx(-table.change)
    figure = new.plot(since=old)
    assert "Changes from" in figure.get_suptitle()
    assert len(figure.axes[0].collections[1].get_offsets()) == 1  # the ring
    plt.close("all")

    assert main(["compare", "old.json", "new.json", "--table", "a.csv", "--plot", "a.png"]) == 0
    assert pd.read_csv("a.csv").change.tolist() == pytest.approx(table.change.tolist())
    assert Path("a.png").stat().st_size
    arguments = "characterize --backend lab --qubits 3 --earlier old.json --dry-run"
    assert main(arguments.split()) == 0


def test_a_released_survey_has_no_date_and_still_compares(capsys):
    path = STORED / "fourth_release" / "twin_survey_v5.json"
    released = upea.analyze(path)
    assert released.date is None and released.to_dict()["date"] is None
    assert (released.table.decay / released.table.stated_decay).between(0.3, 3).all()
    table = detunings("fake_kingston", [2, 5], earlier=path, seed=1).compare(released)
    assert table.qubits.tolist() == [(2,)] and table.significant.all()
    assert main(["compare", str(path), str(path)]) == 0
    assert "an unknown date" in capsys.readouterr().out

    with pytest.raises(upea.InputError, match="nothing to compare"):
        detunings("fake_kingston", [5], shots=512, seed=1).compare(released)
    with pytest.raises(upea.InputError, match="different devices"):
        detunings(FakeLimaV2(), [2], shots=512, seed=1).compare(released)
    with pytest.raises(upea.InputError, match="not the same device"):
        detunings(FakeLimaV2(), [2], earlier=released)
    with pytest.raises(upea.InputError, match="only with another DeviceReport"):
        released.compare(path)
    with pytest.raises(upea.InputError, match="must be a survey"):
        detunings("fake_kingston", [2], earlier=STORED / "angle_v5.json")
    assert main(["compare", str(path), str(STORED / "angle_v5.json")]) == 2


def test_a_value_with_no_signal_has_no_change_and_valid_json():
    reports = [
        detunings(device(stale_qubits={3: factor}), [3, 5], shots=512, seed=1)
        for factor in (1, 1000)
    ]
    changes = reports[1]._changes_since(reports[0])
    assert math.isnan(changes.rows[0].change) and not changes.rows[0].significant
    assert "1 unknown" in str(changes)
    json.dumps(changes.to_dict(), allow_nan=False)

"""The samples of version 6 open whole, with the fields that this version added."""

import json
import math

import upea
from tests.records.test_record import is_part
from tests.support import STORED, assert_near


def opened(name):
    path = STORED / f"{name}_v6.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    del stored["version"]
    assert is_part(stored, upea.Record.load(path).to_dict())
    return upea.collect(path)


def test_a_survey_keeps_its_date_and_the_order_of_its_shots():
    report = opened("survey")
    assert report.date.isoformat().startswith("2027-01-02")
    assert set(report.record.counts.time) == {0, 1, 2, 3}
    assert 0 < report.table.stderr[0] < 0.5


def test_a_sampled_mean_opens():
    assert_near(opened("sampling"), 1, stderr_below=0.1)


def test_an_order_opens_as_an_order():
    assert opened("order").order == 4


def test_an_energy_in_joules_opens():
    estimate = opened("energy")
    assert abs(estimate.value + math.hypot(1e-22, 0.5e-22)) < 4 * estimate.stderr < 2e-24
    assert estimate.record.quantity.coefficients

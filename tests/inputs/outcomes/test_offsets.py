"""Counts with their offsets, in each shape that `analyze` takes, and what such data cannot show."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import upea
from tests.support import assert_near, density, write
from upea.cli import main
from upea.inference import circular_distance, mle_phase
from upea.inputs.outcomes import offsets as reader
from upea.inputs.outcomes import read_records


def runs(offsets, phases=(0.3,), shots=8, bits=4, floor=0.0):
    """Draw counts from the closed form, with equal weight on each of the phases."""
    rng, size, counts = np.random.default_rng(1), 2**bits, []
    for theta in offsets:
        errors = np.arange(size) / size - theta - np.array(phases)[:, None]
        chances = (floor + (1 - floor) * density(errors, bits).mean(axis=0)) / size
        counts.append(Counter(f"{s:0{bits}b}" for s in rng.choice(size, shots, p=chances)))
    return {"offsets": list(map(float, offsets)), "counts": counts}


def table_of(data):
    rows = zip(data["offsets"], data["counts"], strict=True)
    cells = [(theta, *item) for theta, counts in rows for item in counts.items()]
    return pd.DataFrame(cells, columns=["offset", "outcome", "count"])


def shots_of(data, **options):
    (record,) = read_records(data, **options)
    return np.sort(record.estimates().repeat(record.counts.count))


RANDOM = np.random.default_rng(2).random(24)
DATA = runs(RANDOM)
TABLE = table_of(DATA)
# Each shot's s/T - θ.
SHOTS = np.sort(
    ((TABLE["outcome"].apply(int, base=2) / 16 - TABLE["offset"]) % 1).repeat(TABLE["count"])
)
SHAPES = {
    "dict": lambda: DATA,
    "thetas": lambda: {"thetas": RANDOM, "counts": DATA["counts"]},
    "radians": lambda: {"offsets (rad)": 2 * np.pi * RANDOM, "counts": DATA["counts"]},
    "negative": lambda: DATA | {"offsets": RANDOM - 1},
    "list of runs": lambda: [
        {"offset": theta, "counts": counts} for theta, counts in zip(*DATA.values(), strict=True)
    ],
    "frame": lambda: TABLE,
    "frame of dicts": lambda: pd.DataFrame(DATA),
    "columns": lambda: TABLE.to_dict("list"),
    "integers": lambda: TABLE.assign(outcome=TABLE["outcome"].apply(int, base=2), bits=4),
    "lost zeros": lambda: TABLE.assign(outcome=TABLE["outcome"].astype(int), bits=4),
    "a row a shot": lambda: TABLE.loc[TABLE.index.repeat(TABLE["count"]), ["offset", "outcome"]],
    "json": lambda: write("data.json", json.dumps(DATA)),
    "json rows": lambda: write("data.json", TABLE.to_json(orient="records")),
    "json of pandas": lambda: write("data.json", TABLE.to_json()),
    "csv": lambda: write("data.csv", TABLE.to_csv()),
    "csv with decimal commas": lambda: write("data.csv", TABLE.to_csv(sep=";", decimal=",")),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_shots_and_no_warning(shape):
    data = SHAPES[shape]()
    assert shots_of(data) == pytest.approx(SHOTS, abs=1e-9)
    assert not read_records(data)[0].runs[0].warnings


def test_the_value_is_the_paper_s_mle():
    estimate = upea.analyze(DATA, noiseless=True)
    assert estimate.value == pytest.approx(mle_phase(SHOTS, 4), abs=1e-6)
    assert_near(estimate, 0.3, stderr_below=0.002)
    assert not estimate.warnings
    assert np.ptp(upea.analyze(DATA).interval) >= np.ptp(estimate.interval)


@given(st.floats(0, 1))
def test_shifting_every_offset_shifts_the_value(shift):
    few = runs(RANDOM[:5], shots=1)
    shifted = few | {"offsets": RANDOM[:5] - shift}
    change = upea.analyze(shifted).value - upea.analyze(few).value
    assert circular_distance(change, shift) == pytest.approx(0, abs=1e-6)


def test_variables_make_it_a_count_also_in_the_command(capsys):
    data = runs(RANDOM, phases=(0.25, -0.25), shots=32)
    estimate = upea.analyze(data | {"variables": 3})
    assert_near(estimate, 4)
    assert (estimate.kind, estimate.nearest_integer) == ("count", 4)
    table_of(data).assign(variables=3).to_csv("count.csv", index=False)
    assert main(["analyze", "count.csv", "--json", "--out", "record.json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(estimate.value)
    assert upea.analyze("record.json").value == pytest.approx(estimate.value)


def test_one_shot_of_a_count_gets_the_paper_s_correction():
    estimate = upea.analyze({"offsets": [0.1], "counts": [{"0101": 1}], "variables": 4})
    fraction = np.sin(np.pi * (5 / 16 - 0.1)) ** 2
    assert estimate.value == pytest.approx(16 * (fraction - 1 / 32) / (1 - 1 / 16))


def test_reverse_and_register_apply():
    counts = [{f"1 {key[::-1]}": n for key, n in each.items()} for each in DATA["counts"]]
    data = DATA | {"counts": counts}
    for shape in (data, table_of(data)):
        assert shots_of(shape, reverse=True, register=0) == pytest.approx(SHOTS)


def test_two_files_pool():
    halves = [runs(RANDOM[:12]), runs(RANDOM[12:])]
    files = [write(f"{n}.json", json.dumps(half)) for n, half in enumerate(halves)]
    assert upea.analyze(files).record.shots == 24 * 8


@pytest.mark.parametrize(
    ("offsets", "shots", "method", "warning"),
    [
        (np.zeros(3), 8, "pea", None),
        ([0.37], 100, "pea", reader.ONE_POSITION),
        (np.arange(16) / 16, 8, "pea", reader.ONE_POSITION),
        (np.arange(32) / 32, 8, "upea", reader.UNEVEN_OFFSETS),
        (RANDOM[:3], 100, "upea", reader.UNEVEN_OFFSETS),
        (RANDOM / 100, 1, "upea", reader.UNEVEN_OFFSETS),
        (RANDOM[:3], 1, "upea", None),
        (RANDOM / 16, 8, "upea", None),
    ],
)
def test_offsets_that_cannot_remove_the_bias_are_reported(offsets, shots, method, warning):
    (record,) = read_records(runs(offsets, shots=shots))
    assert record.protocol.method == method
    assert record.runs[0].warnings == ((warning,) if warning else ())


def test_noise_brings_a_warning_that_nothing_mitigates_it():
    estimate = upea.analyze(runs(RANDOM, shots=32, floor=0.3))
    assert_near(estimate, 0.3)
    assert any("neither mirroring" in text for text in estimate.warnings)


def test_what_is_unclear_or_not_applied_is_named():
    def warnings(data):
        return " ".join(read_records(data)[0].runs[0].warnings)

    assert "radians" in warnings(DATA | {"offsets": 2 * np.pi * RANDOM})
    assert "mirror" in warnings(DATA | {"mirror": [0, 1] * 12})
    assert "'run'" in warnings(TABLE.assign(run=TABLE.index // 10))
    assert reader.NO_COUNTS in warnings(TABLE.drop(columns="count"))
    assert reader.THETA_AS_OFFSETS in warnings(TABLE.rename(columns={"offset": "theta"}))


def test_a_theta_beside_plain_counts_is_still_not_an_offset():
    for data in (
        {"theta": 0.3, "counts": {"010": 9}},
        write("plain.csv", "theta,outcome,count\n0.3,010,9\n0.3,011,1\n"),
    ):
        assert not read_records(data)[0].settings.offset.any()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"offsets": [0.1, 0.2], "counts": [{"01": 1}]}, "2 offsets and 1 sets"),
        ({"offsets": [0.1, 0.2], "counts": {"01": 1}}, "2 offsets and 1 sets"),
        ({"offsets": [], "counts": []}, "0 offsets"),
        ({"offsets": [0.1, None], "counts": [{"01": 1}] * 2}, "none missing"),
        ({"offsets": [0.1, 0.2], "counts": [{"01": 1}, {}]}, "number 1 .* missing"),
        ({"offsets": [0.1, 0.2], "counts": [{"01": 1}, {"011": 1}]}, "2 bits and others 3"),
        ({"offsets": [0.1], "counts": [{5: 1}]}, "give bits"),
        ({"offsets": [0.1], "counts": [{"01": 0}]}, "all zero"),
        ({"offsets": [0.1], "counts": [{"01": 0.5}]}, "not probabilities"),
        ({"offsets": [0.1], "counts": [3]}, "need their outcomes"),
        (DATA | {"variables": 0}, "variables must be"),
        (DATA | {"variables": 2.5}, "variables must be"),
        (DATA | {"variables": None}, "variables must be"),
        (DATA | {"bits": 3}, "bit strings of 3 bits"),
        (TABLE.assign(variables=TABLE.index), "same in every row"),
        (TABLE.assign(outcome=TABLE["outcome"].astype(int)), "give bits"),
        (TABLE.assign(outcome=TABLE["outcome"].shift()), "row 1 .* no outcome"),
        (TABLE.assign(count=TABLE["count"].shift()), "missing"),
        (TABLE.rename(columns={"count": "weight"}), "no column is headed count"),
        (pd.concat([TABLE, TABLE]), "appears twice"),
        ("offset,outcome,count\n0.1,01,3\n,10,4\n", "line 3"),
        ("offset,outcome,count\n0.1,01,3\n0.2,10,\n", "line 3"),
        ("offset,outcome,count\n0.1,0,3\n0.2,1,4\n", "give bits"),
        ("offset,outcome,count,bits\n0.1,10,3,4\n0.2,11,4,4\n", "ambiguous"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_is_refused_with_its_cause(data, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(write("data.csv", data) if isinstance(data, str) else data)

import json
from collections import Counter

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

import upea
from tests.support import circuit_of, holds, public_data, warns_of, write
from upea.inference.warning_texts import WarningText

COUNTS = {"001": 30, "010": 580, "011": 260, "100": 50, "000": 20}


@pytest.mark.parametrize(
    ("counts", "options"),
    [
        (COUNTS | {"111": 0}, {}),
        ({f"{key[0]} {key[1:]}": n for key, n in COUNTS.items()}, {"bits": 3}),
        ({" ".join(key): n for key, n in COUNTS.items()}, {}),
        ({f"1 {key}": n for key, n in COUNTS.items()}, {"register": 0}),
        ({f"{key} 01": n for key, n in COUNTS.items()}, {"bits": 3}),
        ({"phase": COUNTS, "system": {"1": 940}}, {"register": "phase"}),
        ({key: str(n) for key, n in COUNTS.items()}, {}),
        (Counter({tuple(map(int, key)): n for key, n in COUNTS.items()}), {}),
        ({hex(int(key, 2)): n for key, n in COUNTS.items()}, {"bits": 3}),
        ({int(key, 2): np.int64(n) for key, n in COUNTS.items()}, {"bits": 3}),
        ({key[::-1]: n for key, n in COUNTS.items()}, {"reverse": True}),
        ({"Counts": COUNTS, "shots": 940}, {}),
        ([{"1": 5}, COUNTS], {"run": 1}),
    ],
)
def test_every_spelling_gives_the_same_estimate(counts, options):
    expected = upea.analyze(COUNTS).value
    assert 2 / 8 < expected < 3 / 8
    assert upea.analyze(counts, **options).value == expected
    assert upea.analyze(write("printed.txt", repr(counts), "utf-16"), **options).value == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"0x1": 5}', "give bits"),
        ("{3: 5}", "give bits"),
        ('{"01": 0.5, "10": 0.5}', "not probabilities"),
        ('{"01": -1}', "whole numbers"),
        ('{"01": 1, "100": 1}', "one length"),
        ('{"01": 1, "01": 2}', "twice"),
        ("{'01': 1, '01': 2}", "twice"),
        ('{"01": 0}', "all zero"),
        ('[{"0": 1}, {"1": 1}]', "give run"),
        ("open('touched', 'w')", "neither JSON"),
        ("[" * 10**5, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_counts_name_their_cause(text, cause, tmp_path):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(write("counts.json", text))
    assert not (tmp_path / "touched").exists()


def test_real_runs_on_ibm_devices():
    path = public_data("ibm_t_gate_counts.json")
    found = [upea.analyze(path, run=run) for run in range(len(json.loads(path.read_text())))]
    assert len(found) == 14
    assert all(holds(estimate, 1 / 8) for estimate in found)
    assert np.median([np.ptp(estimate.interval) for estimate in found]) <= 0.2
    assert all(estimate.warnings for estimate in found)
    assert warns_of(found[0], WarningText.NO_OFFSETS)


ROWS = "".join(f"{key},{n}\n" for key, n in COUNTS.items())


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        f"outcome,count\n{ROWS}Total,940",
        f"A run on Tuesday\n\nOutcome,Count\nbits,shots\n{ROWS}\nCopied from the log",
        "sep=;\n" + ROWS.replace(",", ";"),
        f"```csv\n{ROWS}```",
        ROWS.replace(",", ": "),
        "count\tnote\tbitstring\n" + "".join(f"{n}\tfine\t'{key}\n" for key, n in COUNTS.items()),
        ",outcome,count\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS.split())),
        "{ " + ROWS.replace(",", ":").replace("\n", " ") + "}",
        f"My counts\n```python\ncounts = {COUNTS}\n```",
        repr({np.str_(key): np.int64(n) for key, n in COUNTS.items()}),
    ],
)
def test_tables_and_printed_counts(text):
    estimate, expected = upea.analyze(write("counts.csv", text)), upea.analyze(COUNTS)
    assert (estimate.value, estimate.warnings) == (expected.value, expected.warnings)


@pytest.mark.parametrize("cell", ["", "#N/A", "#DIV/0!", "(3)", "0.5", "many", "1.024", "1,024"])
def test_a_count_that_cannot_be_read_names_its_row(cell):
    with pytest.raises(upea.InputError, match="line 3"):
        upea.analyze(write("counts.csv", f"outcome,count\n001,5\n011,{cell}\n010,7"))


def test_outcomes_whose_leading_zeros_a_spreadsheet_dropped():
    path = write("counts.csv", "11,990\n10,10")
    assert "leading zeros" in upea.analyze(path).warnings[0]
    assert upea.analyze(path, bits=3).value == upea.analyze({"011": 990, "010": 10}).value
    with pytest.raises(upea.InputError, match="ambiguous"):
        upea.analyze(path, bits=4)


def test_several_registers_need_a_choice():
    with pytest.raises(upea.InputError, match=r"Give register.*0 \(3 bits\)"):
        upea.analyze({"1 011": 1000})
    assert upea.analyze({"1 011": 600, "0 011": 400}, register=0).value == pytest.approx(3 / 8)
    assert upea.analyze({"1 011": 1000}, register=1).value == pytest.approx(1 / 2)


def test_a_samplers_result():
    circuit = circuit_of(3, ("x", [0, 1]))
    circuit.measure_all()
    result = StatevectorSampler().run([circuit]).result()[0]
    assert upea.analyze(result).value == pytest.approx(3 / 8)


@pytest.mark.parametrize("heading", ["outcome,count,power", "k,count,goodness"])
def test_a_column_of_notes_does_not_make_grover_data(heading):
    table = write("counts.csv", f"{heading}\n" + ROWS.replace("\n", ",low\n"))
    assert upea.analyze(table).value == upea.analyze(COUNTS).value

from pathlib import Path

import pandas as pd
import pytest

from tests.support import SIGMAS
from upea.cli import main
from upea.inference import upea_mae
from upea.studies.paper.claims import judge


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper")
    assert main(["paper", "--out", str(directory), "--trials", "1024"]) == 0
    return Path(directory)


def tables_in(directory):
    return {path.stem: pd.read_csv(path.with_suffix(".csv")) for path in directory.glob("*.png")}


def test_the_paper_at_reduced_size(out):
    tables = tables_in(out)
    assert len(tables) == 8
    assert all({"sampled", "aer"} <= set(table.source) for table in tables.values())
    curve = tables["4_against_shots"].query("method == 'upea_mle' and source == 'sampled'")
    for shots, mae in [(1, upea_mae(4)), (3, 0.01249), (16, 0.00385)]:
        point = curve.set_index("x").loc[shots]
        assert abs(point.value - mae) < SIGMAS * point.stderr


def test_only_the_wrong_claims_fail(out):
    failing = pd.read_csv(out / "claims.csv").query("verdict == 'FAILS'").claim
    assert len(failing) == 2
    assert "amplifies" in failing.iloc[0]
    assert "separate shots" in failing.iloc[1]


def test_verdicts_follow_the_numbers(out):
    tables = tables_in(out)
    tables["2_one_shot"].loc[lambda table: table.quantity == "bias", "value"] += 0.003
    assert judge(tables).set_index("claim").verdict["UPEA has no bias."] == "FAILS"

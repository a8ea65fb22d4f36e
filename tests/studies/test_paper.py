from pathlib import Path

import pandas as pd
import pytest

import upea
from tests.support import SIGMAS
from upea.cli import main
from upea.inference import upea_mae
from upea.reports.plots import offscreen_axes
from upea.studies.paper.claims import judge
from upea.studies.paper.reproduction import Reproduction, _Tables

# test_paper_figure.py is the quick test of the same code.
pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper")
    assert main(["paper", "--out", str(directory), "--trials", "1024"]) == 0
    return Path(directory)


def tables_in(directory):
    pictures = directory.glob("[0-9]*.png")
    return {path.stem: pd.read_csv(path.with_suffix(".csv")) for path in pictures}


def test_each_file_has_the_paper_s_number_and_its_released_name(out):
    # The paper's figures 1 and 3 are its circuits.
    prefixes = [*(f"figure_{number}" for number in (2, 4, 5, 6, 7, 8, 9)), "extra"]
    for suffix in ("png", "csv"):
        for prefix, path in zip(prefixes, sorted(out.glob(f"[0-9]*.{suffix}")), strict=True):
            assert (out / (prefix + path.name[1:])).read_bytes() == path.read_bytes()


def test_a_figure_is_found_under_either_name(out):
    paper = Reproduction(_Tables(tables_in(out)), pd.DataFrame())
    assert paper.figures["figure_4_one_shot"] is paper.figures["2_one_shot"]
    for name in ("figure_4_one_shot", "2_one_shot"):
        canvas, axes = offscreen_axes(2)
        paper.plot(name, axes)
        assert canvas.get_suptitle().startswith("Figure 4: One shot")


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


@pytest.mark.filterwarnings("error::upea.UpeaWarning")
def test_too_few_trials_for_a_verdict_get_a_warning():
    with pytest.raises(upea.UpeaWarning, match="true claim may be marked FAILS"):
        upea.studies.reproduce_paper(trials=256)

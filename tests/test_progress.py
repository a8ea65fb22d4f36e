from upea import progress
from upea.studies.sweeps.workers import run_tasks


def long_work():
    progress.QUIET_SECONDS, quiet = -1, progress.QUIET_SECONDS
    try:
        return list(progress.track(range(3), "Working", 3))
    finally:
        progress.QUIET_SECONDS = quiet


def test_only_the_main_process_reports_progress(capfd):
    assert list(run_tasks(long_work, [(), ()], 2, None)) == [[0, 1, 2]] * 2
    assert "Working" not in capfd.readouterr().err
    assert long_work() == [0, 1, 2]
    assert "Working" in capfd.readouterr().err

import time

from upea import progress
from upea.studies.sweeps.workers import run_tasks


def slow_first_item():
    """Hold back the first item until there is a notice, or for half a second."""
    for _ in range(50):
        if progress._last_notice == ["Working"]:
            break
        time.sleep(0.01)
    yield from range(3)


def long_work():
    progress.QUIET_SECONDS, quiet = 0, progress.QUIET_SECONDS
    try:
        return list(progress.track(slow_first_item(), "Working", 3))
    finally:
        progress.QUIET_SECONDS = quiet


def test_only_the_main_process_reports_progress_and_does_so_within_a_step(capfd):
    assert list(run_tasks(long_work, [(), ()], 2, None)) == [[0, 1, 2]] * 2
    assert "Working" not in capfd.readouterr().err
    assert long_work() == [0, 1, 2]
    assert "Working" in capfd.readouterr().err


def test_short_work_is_silent(capfd, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600)
    assert list(progress.track(range(3), "Quick", 3)) == [0, 1, 2]
    assert not capfd.readouterr().err

import logging
from pathlib import Path

import pytest
import urllib3
import yaml

from tests.execution.ibm.grouped_stand_in import GroupedStandIn
from tests.execution.ibm.stand_in import TOKEN, StandIn
from upea.execution.ibm import connection, journal


@pytest.fixture
def service(monkeypatch, capfd, caplog):
    """The stand-in, with short waits. Afterwards, nothing written or printed may hold a token."""
    server = StandIn()
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    for name in ("WINDOW_SECONDS", "FIRST_POLL_SECONDS", "SETTLING_SECONDS"):
        monkeypatch.setattr(journal, name, 0.01)
    monkeypatch.setattr(connection, "PRICE_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(urllib3.Retry, "sleep", lambda *_: None)
    journal._recent_submissions.clear()
    caplog.set_level(logging.INFO)
    yield server
    server.shutdown()
    server.server_close()
    logged = [record.getMessage() for record in caplog.get_records("call")]
    files = [path.read_text() for path in Path().glob("*.json")]
    for text in [*capfd.readouterr(), *logged, *files]:
        assert TOKEN not in text
        assert "Bearer eyJ" not in text


@pytest.fixture
def grouped_service(monkeypatch, request):
    """The stand-in that can simulate many small circuits side by side on a whole chip."""
    monkeypatch.setattr(f"{__name__}.StandIn", GroupedStandIn)
    return request.getfixturevalue("service")


@pytest.fixture
def entry():
    """Write a backends.yaml whose `ibm` has these keys."""

    def write(**keys):
        Path("backends.yaml").write_text(yaml.dump({"backends": {"ibm": {"kind": "ibm", **keys}}}))

    return write

import socket
import sys

import pytest
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime import accounts, exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

import upea
from tests.execution.ibm.stand_in import TOKEN, Fault
from tests.execution.ibm.test_runner import run
from upea.execution.ibm.errors import translated


@pytest.mark.parametrize(
    ("error", "ours", "advice"),
    [
        (accounts.AccountNotFoundError, upea.InputError, "save_account"),
        (accounts.InvalidAccountError, upea.ExecutionError, "Check your network, then the token"),
        (exceptions.IBMInputValueError, upea.InputError, "Check backends.yaml"),
        (QiskitBackendNotFoundError, upea.InputError, "device's name"),
        (exceptions.IBMNotAuthorizedError, upea.ExecutionError, "Renew the token"),
        (exceptions.IBMRuntimeError, upea.ExecutionError, "remaining time"),
        (exceptions.RuntimeJobNotFound, upea.ExecutionError, "account and instance"),
        (exceptions.RuntimeJobFailureError, upea.ExecutionError, "can be retried"),
        (exceptions.RuntimeJobMaxTimeoutError, upea.ExecutionError, "max_qpu_seconds"),
        (exceptions.RuntimeInvalidStateError, upea.ExecutionError, "cancelled"),
        (exceptions.RuntimeJobTimeoutError, upea.ExecutionError, "Collect it later"),
        (RequestsApiError, upea.ExecutionError, "Check your network"),
    ],
)
def test_each_error_says_what_to_do(error, ours, advice):
    key = "k" * 44
    with pytest.raises(ours, match=advice) as caught, translated():
        raise error(f"the key {key} is bad")
    assert key not in str(caught.value)


def test_no_account(service, monkeypatch):
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    with pytest.raises(upea.InputError, match="No IBM Quantum account"):
        run()


def test_unknown_device(service, entry):
    entry(device="ibm_atlantis")
    with pytest.raises(upea.InputError, match="device's name"):
        run()


def test_a_refused_token_is_not_repeated(service):
    service.faults = [Fault("GET /backends.*", 401, times=99)]
    with pytest.raises((upea.ExecutionError, upea.InputError), match="token") as caught:
        run()
    assert TOKEN not in str(caught.value)


def test_the_guard_refuses_other_hosts():
    # The event alone is raised: no socket is pointed anywhere.
    with pytest.raises(ConnectionRefusedError, match="loopback only"):
        sys.audit("socket.connect", socket.socket, ("example.invalid", 443))

"""Refuse every connection but loopback. On PYTHONPATH, this guards the tests' subprocesses too."""

import sys

LOOPBACK = ("127.0.0.1", "::1", "localhost", "0.0.0.0", "", None)


def refuse_other_hosts(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in LOOPBACK:
        raise ConnectionRefusedError(f"tests reach loopback only, not {host}")


sys.addaudithook(refuse_other_hosts)

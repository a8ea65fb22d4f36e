"""The `upea` command line: its group of commands, and the entry point that runs one of them.

Each command imports the rest of the library only when it runs, so that --help is quick.
"""

import atexit
import gc
import sys
from collections.abc import Sequence

import click

from upea.cli import applications, checking, estimating, records, resources
from upea.errors import ExecutionError, InputError

_EXIT_SUCCESS = 0
_EXIT_FAILED_RUN = 1
_EXIT_BAD_INPUT = 2
# The shell's convention for Ctrl-C: 128 plus the number of SIGINT.
_EXIT_INTERRUPTED = 130
# The allocations between two runs of the garbage collector. Importing Qiskit creates many objects
# that never become garbage, and with Python's default threshold, scanning them again and again
# takes a fifth of the time of a small job. The value is an empirical choice.
_ALLOCATIONS_PER_COLLECTION = 500_000


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="upea")
def cli() -> None:
    """Unbiased quantum phase estimation: phases, counts, amplitudes and energies.

    To start, copy the example files with `upea examples`, and then try:

    \b
      upea phase circuits/phase_gate.qasm --state 1

    `upea COMMAND --help` describes a command and its options.
    """


# Register every command that these modules define.
for _module in (applications, checking, estimating, records, resources):
    for _member in vars(_module).values():
        if isinstance(_member, click.Command):
            cli.add_command(_member)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, or by default in `sys.argv`, and return its exit status.

    The status is 0 for success, 1 for a failed run, 2 for bad input and 130 for Ctrl-C.
    """
    if arguments is None:
        # The process is upea's own, so the garbage collector can be tuned without harm to a
        # caller. Freezing at exit skips a last scan of objects that are about to be discarded.
        gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A console that cannot encode "±" must not raise an error and lose the result.
            stream.reconfigure(errors="backslashreplace")
    try:
        cli.main(arguments, "upea", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return _EXIT_BAD_INPUT
    except click.Abort:
        return _EXIT_INTERRUPTED
    except (InputError, ExecutionError) as error:
        from upea.cli.output import print_diagnostic

        print_diagnostic("error", str(error))
        return _EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_FAILED_RUN
    return _EXIT_SUCCESS

"""The command line. Commands import the library only when they run, so that --help is quick."""

import atexit
import gc
import sys
from collections.abc import Sequence

import click

from upea.cli import applications, estimating, records
from upea.errors import ExecutionError, InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="upea")
def cli() -> None:
    """Unbiased quantum phase estimation: phases, counts, amplitudes and energies."""


for _module in (applications, estimating, records):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            cli.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 2 for bad input, 1 for a failed run and 130 for Ctrl-C."""
    if arguments is None:
        # Imports make much that is never garbage, and sweeping it takes a fifth of a small job.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a console without ± must not lose a run
    try:
        cli.main(arguments, "upea", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return 2
    except click.Abort:
        return 130
    except (InputError, ExecutionError) as error:
        from upea.cli.output import complain

        complain("error", str(error))
        return 2 if isinstance(error, InputError) else 1
    return 0

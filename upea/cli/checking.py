"""The command that tests upea's assumptions on a device. Its docstring is its help page."""

from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import launch


@flags.command()
@click.option("--backend", required=True, help=flags.BACKEND_HELP)
@click.option(
    "--seed", type=int, help="Seed the circuits and the simulator, to make a run repeatable."
)
@flags.noise_scale
@click.option("--confidence", type=float, help="The confidence level to test. Default: 0.95.")
@flags.backends_file
@flags.saving
@flags.dry_run
@flags.remote
@flags.as_json
@click.option("--table", metavar="FILE", help="Save the report as a table (.csv or .json).")
def check(backend: str, dry_run: bool, ask_service: bool, no_wait: bool, **options: Any) -> None:
    """Test upea's assumptions on a device, before you rely on it.

    The check runs circuits whose answers are known, in at most 15 s of QPU time. It tests the
    values and the order of the bits, the signs of rotations, that repeated gates are not merged,
    the reported error rates, the coverage of intervals, and the billed time.

    The report holds no account details, so it can be shared. The exit status is 1 if a test fails.
    """
    from upea.cli.output import OutputOptions

    output_options = OutputOptions.pop_from(options)
    planned = upea.DeviceCheck(backend, **flags.given(options))
    launch(planned, output_options, dry_run=dry_run, ask_service=ask_service, no_wait=no_wait)

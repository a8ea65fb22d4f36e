"""The report of `check_device`. It is meant to be shared, so it holds no account details."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from upea.files import PathLike
from upea.records.record import Record
from upea.records.schema import Remote
from upea.reports.table_files import plain_rows, save_rows
from upea.reports.text import Summarised

if TYPE_CHECKING:
    import pandas as pd

    from upea.inference.verdicts import Finding


class CheckReport(Summarised):
    """What `check_device` found out about a device, and what to do about it.

    Attributes:
        passed: This is true if all the shots were measured and no test failed. A test that the
            backend does not allow, such as that of the billed time on a simulator, does not count
            as failed.
        record: This `Record` has the measured data. It leaves out the account, the instance and the
            paths, so that it can be shared.
        warnings: These sentences report any missing shots, and findings that do not fail the check.
    """

    def __init__(
        self, record: Record, findings: Sequence[Finding], warnings: Sequence[str]
    ) -> None:
        self.record = _shareable(record)
        self._findings = tuple(findings)
        self.passed = not record.missing_shots and not self._tests("failed")
        self.warnings = tuple(warnings)
        if record.missing_shots:
            advice = "Run the check again."
            if record.jobs:
                advice = "For the rest, use upea collect, with --retry-failed if a job has failed."
            missing = f"{record.missing_shots} shots are missing, so the check cannot pass yet."
            self.warnings += (f"{missing} {advice}",)

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each test.

        Its columns are the name of the `test`, its `verdict` ("passed", "failed" or "not tested"),
        the `value` behind the verdict or NaN, the `finding` in words, and any `advice`.
        """
        import pandas as pd

        return pd.DataFrame(self._findings)

    def save_table(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `table` to a file.

        Args:
            path: The file to write. Its name must end with .csv or .json, which chooses the format.
            overwrite: Whether to replace the file if it exists. Otherwise an existing file is an
                error.
        """
        save_rows(path, self.table, self.to_dict(), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which can be written as JSON.

        Returns:
            A dict with `passed`, `backend`, `shots`, `warnings`, the `versions` of the software,
            and `table` as a list of rows.
        """
        run = self.record.runs[0]
        return {
            "passed": self.passed,
            "backend": run.backend,
            "shots": self.record.shots,
            "table": plain_rows(self._findings),
            "warnings": self.warnings,
            "versions": run.versions,
        }

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines of the printed result, without its warnings.

        Returns:
            A list of (label, text) pairs: the overall verdict, each test, and any advice.
        """
        overall = "passed" if self.passed else "incomplete"
        if failed := self._tests("failed"):
            overall = f"FAILED ({', '.join(failed)})"
        overall += f" on {self.record.runs[0].backend}, with {self.record.shots:,} shots"
        if untested := self._tests("not tested"):
            overall += (
                f". {len(untested)} of the {len(self._findings)} tests could not be carried out."
            )
        rows = [("check", overall)]
        for each in self._findings:
            verdict = "FAILED" if each.verdict == "failed" else each.verdict
            rows.append((each.test, f"{verdict}. {each.finding}"))
        advice = dict.fromkeys(each.advice for each in self._findings if each.advice)
        return rows + [("what to do", text) for text in advice]

    def _tests(self, verdict: str) -> list[str]:
        return [each.test for each in self._findings if each.verdict == verdict]


def _shareable(record: Record) -> Record:
    """Return the record with only those parts of its submission that the analysis needs.

    Warnings and the service's messages go too, since they may name the instance or its allowance.
    """
    (run,) = record.runs
    if run.remote is None:
        return record
    remote = Remote(
        device=run.remote.device,
        entry={},
        circuit="",
        values="",
        jobs=tuple(job.model_copy(update={"message": ""}) for job in run.remote.jobs),
        options={"seconds": (run.remote.options or {}).get("seconds")},
    )
    return replace(record, runs=(run.model_copy(update={"remote": remote, "warnings": ()}),))

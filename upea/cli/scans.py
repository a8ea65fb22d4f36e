"""Turn several files, or the Hamiltonians of one table, into a scan: one submission and one record.

This module imports the library, so the commands import it only when they run.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from upea.errors import InputError
from upea.problems.base import Problem
from upea.progress import track
from upea.records.record import Record
from upea.records.schema import Label, Origin, Run, Slot
from upea.reports.file_scans import FileScanPreview, names_of, numbers_of
from upea.reports.results import Preview
from upea.scan import MAX_PROBLEMS, Scan


class Sources(NamedTuple):
    """What each problem of a scan is built from, by its label, and the files that hold those."""

    by_label: Mapping[Label, Any]
    origin: Origin

    def problems(self, build: Callable[[Any], Problem]) -> dict[Label, Problem]:
        """Build every problem. The refusal of one names its file, and its rows within a table."""
        count = len(self.by_label)
        if count > MAX_PROBLEMS:
            raise InputError(
                f"a scan may have at most {MAX_PROBLEMS:,} problems, and this has {count:,}: split "
                "it up"
            )
        names = names_of(self.origin, list(self.by_label))
        entries = zip(self.by_label.items(), self.origin.files, names, strict=True)
        problems = {}
        for (label, source), file, name in track(entries, "Reading", count):
            try:
                problems[label] = build(source)
            except InputError as error:
                if self.origin.column is not None:
                    raise InputError(f"{file}, {name}: {error}") from None
                if str(error).removeprefix("cannot read '").startswith(str(source)):
                    raise
                raise InputError(f"{file}: {error}") from None
        return problems


def labels_of(files: Sequence[str]) -> list[Label]:
    """Return the files' numbers if each has its own, as 0.74.fcidump has, and else their paths.

    A file that is given again has the number of that repeat after its path.
    """
    numbers = numbers_of(files)
    if numbers is not None and len(set(numbers)) == len(files):
        return numbers
    labels: dict[Label, None] = {}
    repeats: Counter[str] = Counter()
    for file in files:
        label = file
        while label in labels:
            repeats[file] += 1
            label = f"{file} ({repeats[file] + 1})"
        labels[label] = None
    return list(labels)


class FileScan(Scan):
    """A scan whose record keeps its origin, so that `collect` and `analyze` name the files too."""

    def __init__(self, problems: Mapping[Label, Problem], origin: Origin, **options: Any) -> None:
        self._origin = origin
        super().__init__(problems, **options)

    def _scan_run(self, records: list[Record], slots: tuple[tuple[Slot, ...], ...]) -> Run:
        run = super()._scan_run(records, slots)
        assert run.scan is not None
        return run.model_copy(update={"scan": run.scan.model_copy(update={"origin": self._origin})})

    def _combined(self, total: Preview, members: Mapping[Label, Preview]) -> Preview:
        names = names_of(self._origin, list(members))
        named = zip(names, members.values(), strict=True)
        own = [f"{name}: {text}" for name, member in named for text in member.warnings]
        total = replace(total, warnings=(*own, *total.warnings))
        return FileScanPreview(**vars(total), origin=self._origin, members=members)

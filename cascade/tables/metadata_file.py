"""Reads a table of metadata."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cascade.errors import InputError
from cascade.files.discovery import SourceFile
from cascade.format.metadata import check_metadata
from cascade.settings.limits import Limits
from cascade.tables.columns import Conventions, give_types
from cascade.tables.reading import read_table
from cascade.tables.video_names import ID_COLUMNS, match_rows


def read_metadata(
    file: Path, videos: Sequence[SourceFile], limits: Limits, locale: str | None = None
) -> tuple[dict[str, dict[str, Any]], list[int]]:
    """The metadata by video id, and the lines of the rows that match no video.

    `locale` decides the dates and numbers that their columns leave ambiguous.
    """
    conventions, rows = Conventions.of(locale), read_table(file, ID_COLUMNS)
    matches = match_rows(rows, videos)
    naming = {match.column for match in matches if match}
    if videos and not naming:
        if "photoTakenTime" in rows[0].values:
            raise InputError(f"{file} is a Google Takeout file, which is read when it lies beside its video; omit it")
        if rows[0].get(*ID_COLUMNS) is None:
            raise rows[0].error("the id is missing")
        raise InputError(f"no row of {file} names one of the videos, whose ids look like {videos[0].id!r}")
    # Rows about other videos help to infer a column's type. A row of units or totals, with no id, does not.
    named = [
        (replace(row, values={k: v for k, v in row.values.items() if not match or k != match.column}), match)
        for row, match in zip(rows, matches, strict=True)
        if not naming.isdisjoint(row.values)
    ]
    give_types([row for row, _ in named], conventions)
    metadata: dict[str, dict[str, Any]] = {}
    for row, match in named:
        if match is None:
            continue
        values = row.values
        if list(values) == ["metadata"] and isinstance(values["metadata"], dict):
            values = values["metadata"]
        if metadata.setdefault(match.video, values) != values:
            raise row.error(f"an earlier row gives other metadata for {match.video!r}")
        try:
            check_metadata(values, limits)
        except InputError as error:
            raise row.error(str(error)) from None
    return metadata, [row.line for row, match in zip(rows, matches, strict=True) if match is None]

"""A script that reads a workbook within limits, and prints its sheets or an error as JSON.

Calamine allocates a sheet's whole range before it tells the size, and aborts if it cannot. So it runs in a process of
its own. The script imports nothing from covrage, which makes it start quickly.
"""

import json
import resource
import sys
from contextlib import suppress
from datetime import date, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum


def main(path: str, memory: int, seconds: int, most_cells: int, most_characters: int) -> None:
    for kind, limit in {resource.RLIMIT_AS: memory, resource.RLIMIT_CPU: seconds, resource.RLIMIT_CORE: 0}.items():
        # macOS refuses a limit on memory, and a lower limit may be in force already.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
    try:
        answer = _read(path, most_cells, most_characters)
    except CalamineError as error:
        answer = {"excess" if "limit exceeded" in str(error) else "damage": str(error)}
    json.dump(answer, sys.stdout)


def _read(path: str, most_cells: int, most_characters: int) -> dict[str, Any]:
    book, sheets = CalamineWorkbook.from_path(path), dict[str, list[list[str]]]()
    cells = characters = 0
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = book.get_sheet_by_name(about.name)
        rows, columns = (last + 1 for last in sheet.end or (-1, -1))
        if (cells := cells + rows * columns) > most_cells:
            reach = f"the sheet {about.name!r} reaches to row {rows:,} and column {columns:,}"
            return {"excess": f"{reach}, and the limit is {most_cells:,} cells in all"}
        sheets[about.name] = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
        if (characters := characters + sum(len(cell) for row in sheets[about.name] for cell in row)) > most_characters:
            return {"excess": f"its cells hold more than the limit of {most_characters:,} characters"}
    return {"sheets": sheets}


def _text(cell: object) -> str:
    if isinstance(cell, float):
        # The digits that a spreadsheet shows.
        return f"{cell:.15g}"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))

"""The sheets of a workbook, as the text that a CSV file would hold."""

from datetime import date, time, timedelta
from io import BytesIO
from pathlib import Path

from cascade.errors import InputError

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_sheets(file: Path, data: bytes) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet, from its first. A formula gives the result that was saved with it."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(BytesIO(data))
        return {
            sheet.name: [
                [_text(cell) for cell in row]
                for row in book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            ]
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        }
    except CalamineError as error:
        raise InputError(f"{file} cannot be read as a workbook ({error}); save it as CSV or .xlsx") from None


def _text(cell: object) -> str:
    if isinstance(cell, float):
        # The digits that a spreadsheet shows.
        return f"{cell:.15g}"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)

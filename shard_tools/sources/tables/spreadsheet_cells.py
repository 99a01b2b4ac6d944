"""A program that prints the rows of a spreadsheet as JSON lines of `[SHEET, ROW NUMBER, CELLS]`.

A file of a few bytes can repeat a cell a billion times, and calamine aborts when it runs out of memory. So it runs in a
process of its own, whose memory is limited.
"""

import contextlib
import datetime
import json
import sys

MAX_CELLS = 20_000_000
MAX_MEMORY_GIB = 2


def print_rows(path: str) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with open(path, "rb") as file:  # given a file and not its name, calamine goes by the content
        workbook = CalamineWorkbook.from_filelike(file)
    cells = 0
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (0, 0)
        if (cells := cells + (last_row + 1) * (last_column + 1)) > MAX_CELLS:
            raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")
        for number, row in enumerate(sheet.to_python(skip_empty_area=False), 1):
            if any(cell != "" for cell in row):
                print(json.dumps([about.name, number, row], default=_as_text))


def _as_text(value: object) -> str:
    """Write a length of time as H:MM:SS, also from 24 hours on."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


if __name__ == "__main__":
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system lets a process limit its memory
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_GIB << 30, MAX_MEMORY_GIB << 30))
    try:
        print_rows(sys.argv[1])
    except MemoryError:
        sys.exit(f"it is past the limit of {MAX_MEMORY_GIB} GiB of memory")
    except Exception as error:
        sys.exit(str(error))

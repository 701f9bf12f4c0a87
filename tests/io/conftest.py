import openpyxl
import pytest

import mortglm as mg


@pytest.fixture
def read(tmp_path):
    def read(text, name="table.csv", saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return mg.read_table(tmp_path / name, **options)

    return read


@pytest.fixture
def save_book(tmp_path):
    """Save sheets of rows as a workbook. A cell may be a pair of a value and its number format."""

    def save_book(sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for i, row in enumerate(rows, 1):
                for j, cell in enumerate(row, 1):
                    if isinstance(cell, tuple):
                        sheet.cell(i, j, cell[0]).number_format = cell[1]
                    else:
                        sheet.cell(i, j, cell)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save_book

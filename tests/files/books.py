"""Workbooks for tests, with XML that no library would write."""

import zipfile

import openpyxl

ROWS = [["t", "v"], [1.5, 3.0], [2.0, 4.0], [3.5, 7.0]]


def xlsx(rows=ROWS, edit=lambda xml: xml):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("draft.xlsx")
    return edited("draft.xlsx", "book.xlsx", edit)


def edited(source, target, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, edit(old.read(member)))
    return target


def with_rows(xml_rows):
    return xlsx(edit=lambda xml: xml.replace(b"</sheetData>", xml_rows + b"</sheetData>"))

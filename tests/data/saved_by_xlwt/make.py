"""Writes the workbook beside it, of invented people, in the format of Excel 97. Needs xlwt."""

import datetime as dt

import xlwt

book = xlwt.Workbook()
sheet = book.add_sheet("Visits")
as_date = xlwt.easyxf(num_format_str="YYYY-MM-DD")
rows = [
    ["id", "time", "event", "seen", "smoker"],
    [1, 61.5, "negative", dt.date(2004, 2, 29), True],
    [2, 62, "negative", dt.date(1999, 12, 31), False],
]
for number, row in enumerate(rows):
    for column, value in enumerate(row):
        sheet.write(number, column, value, as_date if isinstance(value, dt.date) else xlwt.Style.default_style)
sheet.write(65535, 255, " ")
book.save("stray.xls")

import datetime as dt
import re
import zipfile

import openpyxl
import pytest

import qlib as q

CALLS = [["arrival", "talk"], [0, 5], [60, 7.5]]


@pytest.fixture
def read(tmp_path):
    """Save rows, ``indent`` columns in, with further ``cells`` by address, and read them back."""

    def save_and_read(rows=CALLS, indent=0, talk_format="General", edit=bytes, **cells):
        book = openpyxl.Workbook()
        for number, row in enumerate(rows, start=1):
            for column, value in enumerate(row, start=indent + 1):
                book.active.cell(number, column, value)
            book.active.cell(number, indent + 2).number_format = talk_format
        for address, value in cells.items():
            book.active[address] = value
        book.save(tmp_path / "saved.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "saved.xlsx") as saved,
            zipfile.ZipFile(tmp_path / "edited.xlsx", "w") as edited,
        ):
            for name in saved.namelist():
                xml = saved.read(name)
                edited.writestr(name, edit(xml) if "worksheets/" in name else xml)
        log = q.read_log(tmp_path / "edited.xlsx", "arrival", "talk")
        return log.arrival_times.tolist(), log.service_times.tolist()

    return save_and_read


def test_midnight_and_error_cells_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for cell in ["arrival", dt.datetime(2024, 3, 4, 23, 59, 59, 250000), dt.datetime(2024, 3, 5)]:
        book.active.append([None, cell])
    book.save(path := tmp_path / "calls.xlsx")
    assert q.read_log(path, "arrival").arrival_times.tolist() == [0, 0.75]
    book.active.append([None, "#N/A"])
    book.save(path)
    with pytest.raises(q.ModelError, match=r"row 4.*#N/A"):
        q.read_log(path, "arrival")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("March")
    for row in [
        ["Calls"],
        [],
        ["Arrival", "Talk"],
        [dt.datetime(2024, 3, 4, 9), dt.time(0, 3, 20)],
        [],
        [dt.datetime(2024, 3, 4, 9, 1), dt.timedelta(hours=25, seconds=0.5)],
        ["2024-03-04 09:02", 1.125],
    ]:
        sheet.append(row)
    book.save(path := tmp_path / "calls.xlsx")
    log = q.read_log(path, "arrival", "talk")
    assert log.arrival_times.tolist() == [0, 60, 120]
    assert log.service_times.tolist() == [200, 90000.5, 1.125]
    book.copy_worksheet(sheet).append(["soon", 1])
    book.save(path)
    with pytest.raises(q.ModelError, match="sheet="):
        q.read_log(path, "arrival")
    with pytest.raises(q.ModelError, match=r"row 8.*'soon'"):
        q.read_log(path, "arrival", sheet="March Copy")


@pytest.mark.parametrize("indent", [0, 24, 25, 26, 701, 16_000])
def test_columns_anywhere_in_a_wide_sheet(read, indent):
    assert read(indent=indent, XFD1="note", XFD3="#REF!") == ([0, 60], [5, 7.5])


def test_a_stray_cell_does_not_make_a_long_sheet_fill_the_memory(read):
    # As a rectangle this sheet would take 100 GB.
    assert read(A200000=90, B200000=1, XFD2="note") == ([0, 60, 90], [5, 7.5, 1])


@pytest.mark.parametrize("address", ["C4", "XFD4", "XFD20000"])
@pytest.mark.parametrize("value", ["Total", "#DIV/0!"])
def test_a_row_with_anything_in_it_is_never_dropped(read, address, value):
    with pytest.raises(q.ModelError, match=f"row {address.lstrip('CXFD')}, .*an empty cell"):
        read(**{address: value})


def test_long_durations(read):
    rows = [CALLS[0], [0, 0.5], [1, 1], [2, 70.25]]
    assert read(rows, talk_format="[h]:mm:ss")[1] == [43_200, 86_400, 70.25 * 86_400]


@pytest.mark.parametrize("talk_format", ["h:mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("formula", [b"", b"<f>D2-C2</f>", b'<f t="shared" si="0"/>'])
def test_a_negative_time_is_not_one_of_the_day_before(read, talk_format, formula):
    def calculated(xml):
        return xml.replace(b"<v>-", formula + b"<v>-")

    with pytest.raises(q.ModelError, match=r"row 3.*negative"):
        read([CALLS[0], [0, 0.5], [1, -0.25]], talk_format=talk_format, edit=calculated)


def test_a_negative_number_leaves_its_neighbours_format_alone(read):
    assert read([CALLS[0], [0, 0.5, -1]], talk_format="h:mm:ss")[1] == [43_200]


@pytest.mark.parametrize("huge", [4_155_550_123, 1.7e18])
def test_a_huge_number_in_a_time_format_does_not_spoil_the_sheet(read, huge):
    def formatted(xml):
        return xml.replace(b'r="C2"', b'r="C2" s="1"')

    assert read([CALLS[0], [0, 0.5, huge]], talk_format="[h]:mm", edit=formatted)[1] == [43_200]


def test_a_sheet_in_utf_16(read):
    def recoded(xml):
        return ('<?xml version="1.0" encoding="UTF-16"?>' + xml.decode()).encode("utf-16")

    assert read(edit=recoded) == ([0, 60], [5, 7.5])


def test_a_date_written_as_a_whole_number(read):
    assert read([CALLS[0], [20240313090005, 1], [20240313090105, 1]])[0] == [0, 60]


def test_cells_without_addresses_follow_the_one_before(read):
    def sparing(xml):
        return re.sub(rb' r="BB\d"', b"", xml)

    assert read(indent=52, edit=sparing) == ([0, 60], [5, 7.5])


def test_the_header_may_be_in_row_100(read):
    assert read([[]] * 99 + CALLS) == ([0, 60], [5, 7.5])


@pytest.mark.parametrize(
    "damage",
    [
        lambda xml: b"",
        lambda xml: xml[: xml.index(b'<row r="3"')],
        lambda xml: xml.replace(b't="n"><v>60', b't="s"><v>60'),
    ],
    ids=["no sheet", "cut short", "a text that is missing"],
)
def test_a_damaged_workbook(read, damage):
    with pytest.raises(q.ModelError, match="no sound xlsx"):
        read(edit=damage)

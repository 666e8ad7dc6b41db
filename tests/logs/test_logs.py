import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib as q

CLEAN = """\
arrival,agent,durée
2024-03-13 09:00:05,Zoë,200.5
2024-03-13 09:01:15,José,35.25
2024-03-14 13:01:15,Ann,1250.5
"""
ARRIVALS, SERVICES = [0, 70, 100870], [200.5, 35.25, 1250.5]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "log.csv"
        path.write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return path

    return save


def column(*cells, **options):
    return q.read_log(pd.DataFrame({"t": cells}), "t", **options)


def services(*cells, **options):
    frame = pd.DataFrame({"t": range(len(cells)), "s": cells})
    return q.read_log(frame, "t", "s", **options).service_times.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, each) for each in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (GERMAN, "cp1252"),
        ("sep=;\n" + GERMAN.replace("1250", "1.250"), "utf-8"),
        (GERMAN.replace("1250", "1\xa0250"), "cp1252"),
        (CLEAN.replace("1250.5", '"1,250.5"'), "utf-8"),
        ("Calls, by agent; March\nArrival\n\n" + CLEAN + ",,\n  \n", "utf-8"),
        (CLEAN.replace("arrival,agent,durée", " ARRIVAL , Agent ,Dure\u0301e "), "utf-8"),
        (CLEAN.replace("Zoë", '"Zoë,\nthe ""first"""').replace("\n2", "\n\n2"), "utf-8"),
        (CLEAN.replace("5\n", "5,\n"), "utf-8"),
        ("\n".join(CLEAN.splitlines()[i] for i in (0, 3, 1, 2)), "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(saved, text, encoding):
    log = q.read_log(saved(text, encoding), arrival="arrival", service="durée")
    assert log.arrival_times.tolist() == ARRIVALS
    assert log.service_times.tolist() == SERVICES
    assert log.origin == pd.Timestamp("2024-03-13 09:00:05")


@pytest.mark.parametrize(("name", "page"), [("Время", "cp1251"), ("着信時刻", "cp932")])
def test_the_column_name_settles_the_code_page(saved, name, page):
    assert q.read_log(saved(f"{name}\n1\n3,5\n", page), name).arrival_times.tolist() == [0, 2.5]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%d.%m.%Y, %H:%M:%S,%f",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %H:%M",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%d/%b/%Y:%H:%M:%S -0500",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y年%m月%d日 %H:%M",
        "%H:%M %d/%m/%Y",
        "%d/%m/%Y %Hh%M",
    ],
)
def test_spellings_of_dates(spelling):
    minutes = np.array([0, 12 * 60, 13 * 60, 1440 * 10, 1440 * 30])
    times = pd.Timestamp("2024-03-04 00:15") + pd.to_timedelta(minutes, "min")
    log = column(*(each.strftime(spelling) for each in times), unit="min")
    assert log.arrival_times.tolist() == minutes.tolist()


@pytest.mark.parametrize(
    ("cells", "options", "gap"),
    [
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00"], {}, 120),
        (["2024-03-31 12:00:00Z", "2024-03-31 17:31:00 +0530"], {}, 60),
        (["2024-03-10 01:59 EST", "2024-03-10 03:00 EDT"], {}, 60),
        (["2024-03-13", "2024-03-13 00:00:00.000000001"], {}, 1e-9),
        (["11:59 a.m.", "1 PM"], {}, 3660),
        (["01/02/2024", "02/02/2024"], {"dayfirst": True}, 86400),
        (["01/02/2024", "02/02/2024"], {"dayfirst": False}, 31 * 86400),
        ([45364.25, 45364.5], {"time_unit": "d"}, 21600),
        ([1.7e9, 1.7e9 + 2], {}, 2),
        ([1.7e12, 1.7e12 + 500], {"time_unit": "ms"}, 0.5),
        (pd.date_range("2024-03-31 01:30", periods=2, freq="h", tz="Europe/Paris"), {}, 3600),
        (pd.to_timedelta([1, 2], "h"), {"unit": "minutes"}, 60),
    ],
)
def test_gap_between_two_times(cells, options, gap):
    assert column(*cells, **options).arrival_times.tolist() == [0, gap]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2024 09:00", "03/04/2024 10:00"], "dayfirst="),
        (["13/04/2024 09:00", "04/14/2024 10:00"], "row 1.*not a possible date"),
        (["24-03-13 09:00", "24-03-14 09:00"], "begin with its year"),
        (["2024-02-28 09:00", "2024-02-30 09:00"], "row 1.*not a possible date"),
        (["2024-02-28 09:00", "2024-02-28 25:00"], "row 1"),
        (["2024-02-28 09:00", "2024-02-28 09:61"], "row 1"),
        (["2024-02-28 09:00", "2024-02-28 09:10:75"], "row 1"),
        (["2024-02-28 09:00", "2024-02-28 09:"], "row 1"),
        (["09:00", "14:00 PM"], "row 1"),
        (["2024-02-28 09:00", "now"], "row 1.*'now'"),
        (["2024-02-28 09:00", "2024-02-28 09:01", "09:02"], "row 2"),
        (["2024-02-28 09:00Z", "2024-02-28 09:01Z", "2024-02-28 09:02"], "row 2.*UTC offset"),
        (["23:58", "00:02"], "Give the dates"),
        ([45364.25, 45364.5], "time_unit='d'"),
        ([1.7e12, 1.7e12 + 500], "time_unit='ms'"),
        (["1", "2", "x"], "row 2.*'x'"),
        ([1, np.inf], "row 1"),
    ],
)
def test_a_time_in_doubt_is_never_guessed(cells, message):
    with pytest.raises(q.ModelError, match=message):
        column(*cells)


def test_durations():
    written = ["0:03:20", "200", "03:20.0", "3 min 20 s", "PT3M20S", "0 days 00:03:20", "2e2"]
    assert services(*written) == [200] * 7
    assert services("0:03:00", "1,5", "26:00:00", unit="min") == [3, 1.5, 1560]
    assert services("3:20", clock="m:s") == [200]
    assert services("3:20", clock="h:m") == [12000]
    assert services(pd.Timedelta(seconds=90), unit="min") == [1.5]
    assert services("1.234", "5", decimal=",") == [1234, 5]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *((each, "negative") for each in ["-5", "-0:03:20"]),
        *((each, "neither") for each in ["", "n/a", "NaN", "inf", "1e999", "0:75:00", "1.2.3"]),
        ("3:20", "clock="),
        ("1.234", "decimal="),
    ],
)
def test_a_bad_duration_is_reported_with_its_line(saved, cell, message):
    with pytest.raises(q.ModelError, match=f"row 5, column 's'.*{message}"):
        q.read_log(saved(f"Title\nt;s\n1;2\n\n2;{cell}\n"), "t", "s")


def test_start_and_end_stand_in_for_service(saved):
    text = "day,came,from,to\n1/3/24,9:00,1/3/24 9:01,1/3/24 9:04\n1/3/24,8:00,1/3/24 8:00,{}\n"
    names = {"arrival": ("day", "came"), "start": "from", "end": "to", "unit": "min"}
    log = q.read_log(saved(text.format("13/3/24 8:00")), **names)
    assert log.arrival_times.tolist() == [0, 60]
    assert log.service_times.tolist() == [12 * 1440, 3]
    with pytest.raises(q.ModelError, match=r"row 3.*negative duration"):
        q.read_log(saved(text.format("1/3/24 7:59")), dayfirst=True, **names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Report\n\nWhen;Who;Long\n9:00;Ann;3\n", "no column 't'.*'When', 'Who', 'Long'"),
        ("t,T \n1,2\n", "2 columns"),
        ("t,s\n", "no rows"),
        ("", "empty"),
        ("t,s\n1,2\n2,3,5\n", "row 3 there are 3 cells"),
        ('t,s\n1,"Ann\n2,Bob\n3,Cy\n', "row 2 a quote"),
        ('t,s\n1,"Ann\n2,Bob\n3,"Cy"\n', "row 2 a quote"),
        (b"PK\x03\x04 cut short", "xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
    ],
)
def test_a_broken_table(saved, text, message):
    with pytest.raises(q.ModelError, match=message):
        q.read_log(saved(text), "t")


@pytest.mark.parametrize(
    "options",
    [{"unit": "ages"}, {"dayfirst": "yes"}, {"start": "t"}, {"service": 3}, {"decimal": ";"}],
)
def test_bad_options(options):
    with pytest.raises(q.ModelError, match=next(iter(options))):
        column(1, 2, **options)


def test_size_limit(saved, monkeypatch):
    monkeypatch.setattr("qlib.logs.columns.MAX_MEGABYTES", 1e-5)
    with pytest.raises(q.TooLargeError, match="DataFrame"):
        q.read_log(saved(CLEAN))


def test_text_from_a_file_never_becomes_markup(saved):
    name = "<img src=x>$\\bad$"
    log = q.read_log(saved(f"<b>Title</b>\n{name}\n1\n2\n"), name)
    assert "<img" not in log._repr_html_()
    assert "<b>" not in log._repr_html_()
    log.plot().figure.canvas.draw()


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=40), st.integers(100, 10**5))
def test_every_row_is_kept_and_counted(seconds, interval):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    log = column(*map(str, times))
    assert log.arrival_times.tolist() == sorted(s - min(seconds) for s in seconds)
    rate = log.rate(interval)
    assert rate.values[:-1].sum() * interval == pytest.approx(
        np.sum(log.arrival_times < rate.starts[-1])
    )


def test_a_short_last_interval_keeps_the_rate():
    assert column(*range(0, 150, 10)).rate(60).values == pytest.approx([0.1, 0.1, 0.1])


def test_the_poisson_check():
    rng = np.random.default_rng(2)
    rush = np.concatenate([[0], rng.uniform(0, 6000, 3000), rng.uniform(6000, 12000, 12000)])
    verdicts = {
        "looks Poisson": [rush, rush.round(), rush // 60 * 60],
        "burstier than Poisson": [np.repeat(rush, 3)],
        "more regular than Poisson": [np.sort(rush)[::3]],
        "too few arrivals to tell": [[0, 1, 5], [7], [7] * 30],
    }
    for verdict, logs in verdicts.items():
        for times in logs:
            log = q.read_log(pd.DataFrame({"t": times}), "t")
            assert log.summary(600)["verdict"] == verdict
            assert "verdict" in repr(log)
        assert log.plot(interval=600).figure.axes[1].get_title() == verdict


@pytest.mark.parametrize(
    "text",
    [
        "time,count\n09:00,120\n09:30,1200\n10:00,0\n",
        "time;count\n09:00-09:30;120\n09:30-10:00;1.200\n10:00-10:30;0\n",
        'time,count\n60,0\n0,120\n30,"1,200"\n',
        "time\tcount\n9:00\t100\n9:30\t1.200\n9:00\t20\n10:00\t0\n",
    ],
)
def test_counts(saved, text):
    assert q.read_counts(saved(text), unit="min") == q.Schedule([0, 30, 60], [4, 40, 0])


def test_counts_with_closed_hours_and_uneven_intervals():
    def read(times, **options):
        return q.read_counts(pd.DataFrame({"time": times, "count": 60}), **options)

    assert read([0, 5, 10, 100, 105]) == q.Schedule(
        [0, 5, 10, 15, 100, 105], [12] * 3 + [0, 12, 12]
    )
    assert read([0, 10, 30]) == q.Schedule([0, 10, 30], [6, 3, 3])
    assert read([0, 10, 30], interval=10) == q.Schedule([0, 10, 20, 30], [6, 6, 0, 6])
    with pytest.raises(q.ModelError, match="interval="):
        read([0])
    with pytest.raises(q.ModelError, match="5 apart"):
        read([0, 5], interval=10)


def test_counts_may_be_indexed_by_time_and_must_not_be_negative():
    frame = pd.DataFrame({"n": [6, 12]}, pd.date_range("2024", periods=2, freq="h", name="When"))
    assert q.read_counts(frame, "when", "n", "h") == q.Schedule([0, 1], [6, 12])
    with pytest.raises(q.ModelError, match="negative count"):
        q.read_counts(-frame, "when", "n")


@pytest.mark.parametrize(("unit", "gap"), [("MS", 60_000), ("S", 60), ("Mins", 1), ("m", 1)])
def test_a_unit_may_be_in_any_case(unit, gap):
    log = q.read_log(pd.DataFrame({"arrival": ["9:00:00", "9:01:00"]}), unit=unit)
    assert log.arrival_times[1] == gap

"""Each program's date, time and period formats arrive as that program shows them."""

import datetime
import gzip
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather, parquet

from fpcovariate import FPCAError, FPCAWarning, read_table
from fpcovariate.inputs.frames.frame import Frame
from tests.inputs.reading import VISITS, WRITTEN_BY_R, cells, read

pytestmark = pytest.mark.filterwarnings("error")

at, lasting = pd.Timestamp, pd.Timedelta
DAY, STAMP = at("2024-05-15"), at("2024-05-15 09:30:15.5")  # A Wednesday, the year's 136th day.
DAYS, SECONDS = (DAY - at("1960")).days, (STAMP - at("1960")).total_seconds()
SPSS_SECONDS = (STAMP.to_pydatetime() - datetime.datetime(1582, 10, 14)).total_seconds()

# The formats, a stored number, and what it is.
STATA = [
    ("%ty %tyCCYY %-ty %tg %9.0g", 1980, 1980),
    ("%td %d %-td %tdDD/NN/CCYY %dM_d,_CY %tdMon_YY", DAYS, DAY),
    ("%td", -1.5, at("1959-12-30")),
    ("%td", -135_139, at("1590-01-01")),
    ("%tdCCYY", DAYS, 2024),
    ("%tc %-tc %tcCCYY-NN-DD_HH:MM:SS", 1000 * SECONDS, STAMP),
    ("%tcHH:MM %tchh:MM_am %tCHH:MM:SS.sss", 3_600_000, lasting(hours=1)),
    ("%tcHH:MM", 1000 * SECONDS, STAMP),
    ("%tC", 1000 * (SECONDS + 27), STAMP),
    ("%tC", 1000 * ((at("1972-07") - at("1960")).total_seconds() + 1), at("1972-07")),
    ("%tC", 0, at("1960")),
    ("%tw %twCCYY-WW", 64 * 52 + 51, at("2024-12-23")),
    ("%tm %tmMon_CCYY", 64 * 12 + 4, at("2024-05")),
    ("%tm", -1, at("1959-12")),
    ("%tq", 64 * 4 + 1, at("2024-04")),
    ("%th", 64 * 2 + 1, at("2024-07")),
]
SPSS = [
    ("DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_SECONDS, DAY),
    ("DATETIME22.1 YMDHMS21.1", SPSS_SECONDS, STAMP),
    ("TIME8 DTIME12 MTIME8", 108_000, lasting(hours=30)),
    ("TIME11.2", -1.5, lasting(seconds=-1.5)),
    ("WKDAY9", 4, "Wednesday"),
    ("MONTH9", 5, "May"),
    ("F8.2 DOLLAR8 PCT8 N8", 5, 5),
]
SAS = [
    (
        "DATE9. date7. DDMMYY10. DDMMYYP10. MMDDYY8. MMDDYYS10. YYMMDD10. YYMMDDN8. MMYY. MMYYD. "
        "YYMM. YYMMN6. YYMON. MONYY7. YYQ. YYQC. YYQR. YYQRS. JULIAN. PDJULG. WEEKDATE. WEEKDATX. "
        "WORDDATE. WORDDATX. WEEKU. WEEKV. YYWEEKW. E8601DA. B8601DA. IS8601DA. NLDATE. NLDATEYM. "
        "EURDFDD. DEUDFWKX. NENGO. MINGUO. HDATE. HEBDATE. JDATEYMD.",
        DAYS,
        DAY,
    ),
    (
        "DATETIME. DATETIME22.3 DATEAMPM. MDYAMPM. E8601DT. B8601DT. E8601DZ. E8601DX. E8601LX. "
        "IS8601DT. NLDATM. NLDATMAP. EURDFDT. TOD. TIMEAMPM.",
        SECONDS,
        STAMP,
    ),
    ("DTDATE9. DTMONYY. DTWKDATX. DTYYQC. E8601DN. B8601DN.", SECONDS, DAY),
    (
        "TIME8. HHMM. HOUR. MMSS. TOD. TIMEAMPM. E8601TM. B8601TM. E8601TZ. E8601LZ. NLTIME.",
        108_000,
        lasting(hours=30),
    ),
    ("YEAR4. NLDATEYR.", DAYS, 2024),
    ("DTYEAR. NLDATMYR.", SECONDS, 2024),
    ("QTR. QTRR.", DAYS, 2),
    ("MONTH.", DAYS, 5),
    ("DAY.", DAYS, 15),
    ("JULDAY.", DAYS, 136),
    ("WEEKDAY.", DAYS, 4),
    ("MONNAME. NLDATEMN. FRADFMN.", DAYS, "May"),
    ("DOWNAME. NLDATEWN. EURDFDWN.", DAYS, "Wednesday"),
    ("NLDATMMN.", SECONDS, "May"),
    ("NLDATMWN.", SECONDS, "Wednesday"),
    ("BEST12. COMMA9. DOLLAR8. Z4. DAYGRP. TIMEPT.", 5, 5),
]
PROGRAMS = {"dta": STATA, "sav": SPSS, "por": SPSS, "xport": SAS}


def written(folder, kind, code, values, name="X", **options):
    path, table = folder / f"data.{kind}", VISITS.rename(columns=str.upper)
    table[name] = np.array(values, float)
    getattr(pyreadstat, f"write_{kind}")(table, path, variable_format={name: code}, **options)
    return path


@pytest.mark.parametrize(
    ("kind", "codes", "stored", "shown"),
    [(kind, *row) for kind, rows in PROGRAMS.items() for row in rows],
    ids=lambda value: str(value)[:12],
)
def test_a_number_is_what_its_format_shows(tmp_path, kind, codes, stored, shown):
    for code in codes.split():
        path = written(tmp_path, kind, code, [stored, stored, np.nan])
        assert read(path) == [shown, shown, None], code


@pytest.mark.parametrize(
    ("kind", "code", "stored"), [("dta", "%td", DAYS), ("sav", "DATE11", SPSS_SECONDS)]
)
def test_a_labelled_code_among_dates_is_pointed_out_and_can_be_named(tmp_path, kind, code, stored):
    labels = {"X": {-9: "unknown"}}
    path = written(tmp_path, kind, code, [stored, stored, -9], variable_value_labels=labels)
    with pytest.warns(FPCAWarning, match="`x`.*-9 = 'unknown'.*--na"):
        read(path)
    assert read(path, na="unknown") == read(path, na=-9) == [DAY, DAY, None]


def test_time_keeps_its_dates_where_the_format_would_merge_visits(tmp_path):
    def times(days):
        path = written(tmp_path, "xport", "YEAR4.", days, "T")
        return cells(read_table(path, "y ~ s(t) | id").t)

    assert times([0, 366, 0]) == [1960, 1961, 1960]
    assert times([0, 31, 0]) == [at("1960-01"), at("1960-02"), at("1960-01")]


@pytest.mark.parametrize(
    ("kind", "code", "stored", "message"),
    [
        ("dta", "%tbtrading", 5, r"`x` is Stata's %tbtrading.*dofb\(\)"),
        ("dta", "%td", 1e12, "`x` has 1e.12 in row 2.*years 1 to 9999"),
        ("dta", "%tm", 1e30, "`x` has 1e.30 in row 2"),
        ("sav", "DATE11", 1e15, "`x` has 1e.15 in row 2"),
        ("xport", "DATE9.", SECONDS, "`x` has .* in row 2, which as SAS's DATE9"),
    ],
)
def test_what_is_no_date_is_refused_only_if_it_is_used(tmp_path, kind, code, stored, message):
    path = written(tmp_path, kind, code, [1, stored, 1])
    assert read(path, "t") == [0, 1, 0]
    with pytest.raises(FPCAError, match=message):
        read(path)


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        ("idate", [at("1955-03-01"), at("2024-11-30")]),
        ("strptime", [at("1955-03-01", tz="UTC"), at("2024-11-30", tz="UTC")]),
        ("later", [at("1955-04-01", tz="UTC"), at("2024-12-31", tz="UTC")]),
        ("posixlt", [at("2024-01-31 09:30:00.5+01:00"), at("2024-07-01 00:00+02:00")]),
        ("yearmon", [at("1955-03"), at("2024-11")]),
        ("yearqtr", [at("1955-01"), at("2024-10")]),
        ("chron", [at("2000-01-01 12:00"), at("2000-02-01")]),
        ("minutes hms itime duration times", [lasting(hours=6), lasting(hours=12)]),
    ],
)
def test_rs_classes_of_time(names, shown):
    for name in names.split():
        assert read(WRITTEN_BY_R / "classes.rds", name) == [*shown, None], name


def test_a_zone_that_only_r_knows_is_refused_by_column(tmp_path):
    data = gzip.decompress((WRITTEN_BY_R / "visits.rds").read_bytes())
    (path := tmp_path / "data").write_bytes(data.replace(b"\x0aAsia/Tokyo", b"\x09UTC+03:00"))
    assert read(path, "t") == [0, 1.5, 3]
    with pytest.raises(FPCAError, match=r"`stamp` is in the zone 'UTC\+03:00'.*OlsonNames"):
        read(path, "stamp")


def test_a_sas_data_sets_dates():
    path = WRITTEN_BY_R / "visits.sas7bdat.xz"
    assert read(path, "day") == [at("1955-03-01"), at("2024-11-30"), None]


def with_column(values):
    return pa.table(VISITS.to_dict("list") | {"x": values})


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize(
    ("kind", "stored", "shown"),
    [
        (pa.date32(), -171_664, at("1500-01-01")),
        (pa.date64(), 86_400_000, at("1970-01-02")),
        (pa.time32("s"), 60, lasting(minutes=1)),
        (pa.time32("ms"), 1500, lasting(seconds=1.5)),
        (pa.time64("us"), 1, lasting(microseconds=1)),
        (pa.time64("ns"), 1, lasting(1)),
        (pa.duration("s"), 108_000, lasting(hours=30)),
        (pa.timestamp("ns"), 1, at(1)),
        (pa.timestamp("s", "Asia/Tokyo"), 0, at("1970-01-01 09:00+09:00")),
    ],
    ids=str,
)
def test_arrows_types_of_time(tmp_path, write, kind, stored, shown):
    write(with_column(pa.array([stored, stored, None], kind)), path := tmp_path / "data")
    assert read(path) == [shown, shown, None]


def test_sparks_timestamps_do_not_wrap_around(tmp_path):
    stamps = [datetime.datetime(1500, 1, 1), datetime.datetime(9999, 12, 31), None]
    parquet.write_table(
        with_column(stamps), tmp_path / "data", use_deprecated_int96_timestamps=True
    )
    assert read(tmp_path / "data") == stamps


def test_periods_in_a_process_that_has_not_yet_met_any(tmp_path):
    periods = {
        name: pd.PeriodIndex(["2024-05-15", "1960-01-01", None], freq=freq)
        for name, freq in zip("abcdef", ["Y", "Q-MAR", "M", "W", "D", "h"], strict=True)
    }
    VISITS.assign(**periods).to_parquet(tmp_path / "a")
    # pandas cannot read back the intervals, which are not used.
    VISITS.assign(**periods, cut=pd.cut([1, 2, 3], 2)).to_feather(tmp_path / "b")
    script = (
        "import sys, fpcovariate\n"
        "for path in sys.argv[1:]:\n"
        "    table = fpcovariate.read_table(path, 'y ~ s(t) + a + b + c + d + e + f | id')\n"
        "    print([table[name].tolist() for name in 'abcdef'])"
    )
    command = [sys.executable, "-c", script, tmp_path / "b", tmp_path / "a"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.splitlines() == [str([*map(list, periods.values())])] * 2, done.stderr
    assert read(tmp_path / "a", "c") == cells(periods["c"])


def test_periods_in_an_arrow_table():
    periods = pd.period_range("2024-01", periods=3, freq="M")
    assert list(Frame(pa.table(VISITS.assign(x=periods)), "data").column("x")) == list(periods)


def test_intervals_of_months_and_days_are_refused(tmp_path):
    intervals = pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())
    feather.write_feather(with_column(intervals), tmp_path / "a")
    twelve = pa.array([b"twelve bytes"] * 3, pa.binary(12))
    parquet.write_table(with_column(twelve), path := tmp_path / "b", store_schema=False)
    assert read(path) == [b"twelve bytes"] * 3
    # pyarrow writes no INTERVAL, so that type is put after the column's name in the footer.
    data = path.read_bytes().replace(b"\x18\x01x\x00", b"\x18\x01x\x25\x2a\x00")
    path.write_bytes(
        data[:-8] + struct.pack("<i", struct.unpack("<i", data[-8:-4])[0] + 2) + b"PAR1"
    )
    for own in (tmp_path / "a", path):
        assert read(own, "t") == [0, 1, 0]
        with pytest.raises(FPCAError, match=r"`x` holds intervals.*number of days"):
            read(own)

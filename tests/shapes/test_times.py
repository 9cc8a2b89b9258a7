from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sprank.errors import InputError
from sprank.shapes.options import BuildOptions
from sprank.shapes.times import read_times
from sprank.storage import Location
from sprank.tables.lenient.columns import read_columns
from sprank.tables.source import Source

MOMENT = 1_706_708_705
"""2024-01-31 13:45:05 UTC."""
SECOND = 10**9
with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def read(tmp_path):
    def nanoseconds(cells, **options):
        pq.write_table(pa.table({"time": cells}), tmp_path / "log.parquet")
        file = read_columns(Location.of(tmp_path / "log.parquet"), {"time": ("time",)}, Source())
        return read_times(file, BuildOptions(**options), {}).to_pylist()

    return nanoseconds


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T13:45:05Z",
        "2024-01-31 13:45:05",
        " 2024-01-31t13:45:05z ",
        "2024-01-31T19:15:05+05:30",
        "2024-01-31 14:45:05+01",
        "2024-01-31 08:45:05 -0500",
        "2024-01-31 10:15:05.000 -03:30",
        "2024-01-31 13:45:05.000000 UTC",
        "2024-01-31 14:45:05 +0100 CET",
        "2024-01-31T14:45:05+01:00[Europe/Paris]",
        "2024/01/31 13:45:05",
        "20240131T134505Z",
        "20240131134505",
        "31.01.2024 13:45:05",
        "31/01/2024, 13:45:05",
        "1/31/2024 1:45:05 PM",
        "1/31/2024, 1:45:05\u202fp.m.",
        "31-Jan-2024 13:45:05",
        "January 31, 2024 at 1:45:05 pm",
        "31/Jan/2024:06:45:05 -0700",
        "[31/Jan/2024:06:45:05 -0700]",
        "Wed, 31 Jan 2024 13:45:05 GMT",
        "Wed Jan 31 05:45:05 PST 2024",
        "Wed Jan 31 13:45:05 2024",
        "Wed Jan 31 2024 14:45:05 GMT+0100 (Central European Standard Time)",
        *(MOMENT * 1000**power for power in range(4)),
        *(str(MOMENT * 1000**power) for power in range(4)),
        float(MOMENT),
        Decimal(f"{MOMENT}.000"),
        datetime(2024, 1, 31, 13, 45, 5),
        datetime(2024, 1, 31, 15, 45, 5, tzinfo=timezone(timedelta(hours=2))),
    ],
)
@pytest.mark.lowest
def test_formats_of_one_moment(read, cell):
    assert read([cell, None]) == [MOMENT * SECOND, None]


@pytest.mark.parametrize(
    ("cell", "nanoseconds"),
    [
        ("2024-01-31 13:45:05,25", 250_000_000),
        ("2024-01-31T13:45:05.000000001Z", 1),
        (f"{MOMENT}.123", 123_000_000),
        (f"{MOMENT},123", 123_000_000),
        (f"{MOMENT}000000001", 1),
        (MOMENT + 0.1, 100_000_000),
        ("1/31/2024 12:45:05 PM", -3600 * SECOND),
        ("1/31/2024 12:45:05 AM", -13 * 3600 * SECOND),
        ("01.02.2024 13:45", (86_400 - 5) * SECOND),
    ],
)
def test_moments_nearby(read, cell, nanoseconds):
    assert read([cell]) == [MOMENT * SECOND + nanoseconds]


def test_formats_may_mix_and_placeholders_are_empty(read):
    cells = ["2024-01-31T13:45:05", "31 Jan 2024 13:45:05", "", "NULL", "NaT"]
    assert read(cells) == [MOMENT * SECOND] * 2 + [None] * 3


def test_day_and_month_come_from_another_row_or_from_the_option(read):
    february, january = read(["2024-02-01 10:00", "2024-01-02 10:00"])
    assert read(["01/02/2024 10:00", "13/02/2024 10:00"])[0] == february
    assert read(["01/02/2024 10:00", "01/13/2024 10:00"])[0] == january
    assert read(["01/02/2024 10:00"], date_order="dmy") == [february]
    assert read(["01/02/24 10:00"], date_order="mdy") == [january]
    assert read(["01.02.2024 10:00"]) == [february]
    assert read(["01.02.2024 10:00"], date_order="mdy") == [january]
    assert read(["24/01/02 10:00"], date_order="ymd") == [january]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024 10:00", "01/02/2024 10:00"], "row 2: '01/02/2024 10:00'.*--date-order"),
        (["31/01/24 10:00"], "--date-order"),
        (["13/01/2024 10:00", "01/13/2024 10:00"], "cannot be read|--date-order"),
        (["2024-01-31 10:00", "2024-02-30 10:00"], "cannot be read as times.*row 2"),
        (["2024-01-31 25:00"], "cannot be read"),
        (["2024-01-31 13:00 PM"], "cannot be read"),
        (["2024-01-31 10:00 IST"], "cannot be read"),
        (["10:00:05"], "cannot be read"),
        (["9999-12-31T00:00:00Z"], "cannot be read"),
        ([datetime(9999, 12, 31)], "cannot be read"),
        (["1.70671E+09"], "cannot be read"),
        ([str(MOMENT), "soon"], "cannot be read.*row 2"),
        ([45322.573], "--time-unit"),
        ([20240131], "--time-unit"),
        ([202401311345], "--time-unit"),
        ([float("inf")], "--time-unit"),
        ([[1]], "Store timestamps"),
    ],
)
@pytest.mark.lowest
def test_doubtful_and_wrong_times_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


def test_small_numbers_are_seconds_with_a_warning_or_in_the_unit_given(read, caplog):
    assert read([5, 9], time_unit="ms") == [5_000_000, 9_000_000]
    assert not caplog.text
    assert read([5, 9]) == [5 * SECOND, 9 * SECOND]
    assert "read as seconds" in caplog.text


def test_spreadsheet_dates(read):
    assert read([45322.57297453704], time_unit="days") == [MOMENT * SECOND]


def test_a_wrong_unit_does_not_overflow(read):
    with pytest.raises(InputError, match="too large"):
        read([MOMENT * 1000], time_unit="s")


def test_a_zone_applies_only_to_times_without_one(read):
    cells = ["2024-01-31 14:45:05", "2024-01-31 13:45:05Z"]
    assert read(cells, timezone="Europe/Paris") == [MOMENT * SECOND] * 2
    with pytest.raises(InputError, match="no time zone"):
        read(cells, timezone="Paris")


def test_a_zone_bridges_the_change_of_clocks(read, caplog):
    before, after = read(["2024-03-31 01:55", "2024-03-31 03:05"], timezone="Europe/Paris")
    assert after - before == 600 * SECOND
    assert not caplog.text
    read(["2024-10-27 02:30"], timezone="Europe/Paris")
    assert "repeated or skipped" in caplog.text


def test_times_with_and_without_a_zone_need_the_option(sprank, tmp_path):
    (tmp_path / "a.csv").write_text("user,time,query,node\nu,2024-01-31 14:45,q,A\n")
    (tmp_path / "b.csv").write_text("user,time,query,node\nu,2024-01-31 13:46Z,,B\n")
    command = ["build", tmp_path / "a.csv", tmp_path / "b.csv", "--out", tmp_path]
    assert "--timezone" in sprank(*command, status=2).err
    assert "1 edge" in sprank(*command, "--timezone", "Europe/Paris").out


@pytest.mark.slow
@with_fixtures
@given(
    st.datetimes(datetime(1990, 1, 2), datetime(2099, 12, 30)),
    st.integers(-12 * 60, 14 * 60),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%b/%Y:%X,%f %z", "%B %d, %Y %I:%M:%S.%f %p %z"]),
)
def test_what_python_writes_is_read_back(read, local, minutes, pattern):
    moment = local.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    microseconds = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    assert read([moment.strftime(pattern)]) == [microseconds * 1000]


@pytest.mark.slow
@with_fixtures
@given(st.lists(st.text("0123456789-/:., TZ+apmJan²") | st.text(), min_size=1))
def test_any_text_ends_in_times_or_a_clear_error(read, cells):
    with suppress(InputError):
        assert len(read(cells)) == len(cells)

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from qaoi_gym import InputError, TooLargeError, read_logs

SECONDS = [0, 0.25, 2.5, 3, 7.75, 86_400 * 3 + 0.5]
START = datetime(2024, 2, 27, 23, 59, 58, tzinfo=UTC)
MOMENTS = [START + timedelta(seconds=second) for second in SECONDS]
SLOTS = [0, 2, 3, 7, 86_400 * 3]
PACKETS = "seq,received,rssi\n1,1,-80.5\n2,0,\n3,1,-82.5\n4,1,-79.0\n"


@pytest.fixture
def read(tmp_path):
    def read_one(role, text, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return getattr(read_logs(**{role: tmp_path / "log.csv"}, **options), role)[None]

    return read_one


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PACKETS,
        PACKETS.replace("\n", "\r\n"),
        PACKETS.replace("\n", "\r"),
        PACKETS.replace(",", ";").replace(".", ","),
        PACKETS.replace(",", "\t"),
        PACKETS.replace(",", " , ").upper(),
        PACKETS.replace("\n", "\n\n,,\n"),
        PACKETS.replace("2,0,", "2,0"),
        PACKETS.replace(",1,", ",Yes,").replace(",0,", ",no,"),
        PACKETS.replace(",1,", ',"TRUE",').replace(",0,", ",False,"),
        PACKETS.replace(",1,", ",1.0,"),
        PACKETS.replace("3,1", "seq,received,rssi\n# moved the aerial\n3,1"),
        "Messung Süd\n\n" + PACKETS,
        "Exported,2024-03-01\n" + PACKETS,
        "Link test, March,\n" + PACKETS,
        "sep=;\n" + PACKETS.replace(",", ";"),
        "1\n0\n1\n1",
        "ok\nlost\nok\nok",
        "lost\n0\n1\n0\n0\n",
        "status\nok\nlost\nok\nok\n",
    ],
)
def test_delivery_logs_as_people_save_them(read, text, encoding):
    assert read("deliveries", text, encoding).events.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(
    "spell",
    [
        lambda moment: moment.isoformat(),
        lambda moment: moment.isoformat(" ").replace("+00:00", ""),
        lambda moment: moment.isoformat().replace("+00:00", "Z").replace(".", ","),
        lambda moment: moment.astimezone(timezone(timedelta(hours=moment.second % 5 - 2.5))).isoformat(),
        lambda moment: moment.strftime("%d.%m.%Y %H:%M:%S.%f"),
        lambda moment: moment.strftime("%m/%d/%Y %I:%M:%S.%f %p"),
        lambda moment: moment.strftime("%d %b %Y %H:%M:%S.%f UTC"),
        lambda moment: f"{moment.timestamp():.2f}",
        lambda moment: f"{moment.timestamp():.3f}".replace(".", ","),
        lambda moment: f"{moment.timestamp() * 1e3:.0f}",
        lambda moment: f"{moment.timestamp() * 1e3:,.0f}",
        lambda moment: f"{moment.timestamp() * 1e3:.0f}000000",
        lambda moment: f"{(moment - START).total_seconds():.2f}".replace(".", ","),
    ],
)
@pytest.mark.parametrize("layout", ["Time\n", "id;Time\n7;"])
def test_times_as_people_write_them_in_any_order(read, spell, layout):
    header, prefix = layout.split("\n")
    rows = [prefix + spell(MOMENTS[place]) for place in (3, 0, 5, 1, 4, 2)]
    assert np.flatnonzero(read("queries", "\n".join([header, *rows])).events).tolist() == SLOTS


def test_dates_and_times_in_two_columns(read):
    text = "Date;Time;n\n" + "".join(f"{moment:%d.%m.%Y;%H:%M:%S.%f};1\n" for moment in MOMENTS)
    assert np.flatnonzero(read("queries", text).events).tolist() == SLOTS


def test_shuffled_counters_are_put_in_order_by_their_times(read):
    counters = [65533, 65534, 1, 2, 4, 900, 901, 0, 1]
    rows = [f"{1_700_000_000 + place},{counter}\n" for place, counter in enumerate(counters)]
    shuffled = [rows[place] for place in np.random.default_rng(0).permutation(len(rows))]
    tidy, untidy = (read("deliveries", "time,fcnt\n" + "".join(order)).events for order in (rows, shuffled))
    assert len(tidy) == 907
    assert tidy.sum() == 9
    assert (tidy == untidy).all()


def test_slot_edges_are_not_blurred_by_floating_point(read):
    text = "t\n" + "\n".join(f"{1_700_000_000 + step / 10:.1f}" for step in range(100))
    assert read("arrivals", text, slot=0.1).events.tolist() == [1] * 100


@pytest.mark.parametrize(
    ("counters", "expected"),
    [
        ([5, 6, 8, 9], "11011"),
        ([9, 8, 6, 5], "11011"),
        ([5, 5, 6, 6, 8], "1101"),
        ([5, 7, 6, 8], "1111"),
        ([65533, 65534, 1, 2], "110011"),
        ([253, 255, 0, 2], "101101"),
        ([65534, 0, 65535, 1], "1111"),
        ([4094, 4095, 1], "1101"),
        ([900, 901, 903, 0, 1, 3], "11011101"),
        ([0, 1, 2, 3, 4, 5, 0, 1, 3], "1111111101"),
        ([*range(20), 3, 20], "1" * 21),
        ([40_000, 40_001, 0, 2], "11101"),
    ],
)
def test_frame_counters_with_repeats_wraps_and_restarts(read, counters, expected):
    log = read("deliveries", "fCnt,rssi\n" + "".join(f"{counter},-80\n" for counter in counters))
    assert "".join(str(int(event)) for event in log.events) == expected


@pytest.mark.parametrize("seed", range(20))
def test_counters_give_back_the_losses_that_made_them(read, seed):
    rng = np.random.default_rng(seed)
    sent = np.r_[True, rng.random(3000) < rng.uniform(0.4, 1), True]
    counters = (np.flatnonzero(sent) + rng.integers(2**16 - 3000, 2**16)) % rng.choice([2**8, 2**16])
    text = "seq\n" + "\n".join(map(str, np.repeat(counters, rng.choice([1, 1, 2], len(counters)))))
    assert (read("deliveries", text).events == sent).all()


@pytest.mark.parametrize(
    ("role", "text", "message", "option", "expected"),
    [
        (
            "queries",
            "t\n01/02/2024 00:00\n02/02/2024 00:00\n",
            "--date-order",
            {"date_order": "dmy", "slot": 86400},
            [1, 1],
        ),
        ("queries", "sent_time,rx_time\n1,5\n2,7\n", "--queries-column", {"queries_column": "RX Time"}, [1, 0, 1]),
        ("arrivals", "time\n1,000\n3,000\n", "--decimal", {"decimal": "comma"}, [1, 0, 1]),
        ("arrivals", "time\n20000000000\n20000002000\n", "--time-unit", {"time_unit": "ms"}, [1, 0, 1]),
        ("arrivals", "time_ms\n1700000000\n1700000002\n", "--time-unit", {"time_unit": "s"}, [1, 0, 1]),
        ("deliveries", "ack,received\n1,1\n1,0\n", "--success-column", {"success_column": "received"}, [1, 0]),
        ("deliveries", "seq,received\n4,1\n6,1\n", "--counter-column", {"counter_column": "1"}, [1, 0, 1]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, role, text, message, option, expected):
    with pytest.raises(InputError, match=message):
        read(role, text)
    assert read(role, text, **option).events.tolist() == expected


@pytest.mark.parametrize(
    ("role", "text", "message"),
    [
        ("deliveries", "", "empty"),
        ("deliveries", "received\n", "no rows"),
        ("deliveries", "seq,received\n", "no rows"),
        ("deliveries", "seq,received\n1,maybe\n2,1\n3,0\n4,1\n", "line 2.*'maybe'"),
        ("deliveries", "received\n1\n\n0\nmaybe\n1\n", "line 5.*'maybe'"),
        ("deliveries", "seq,received\n1,1\n2,0,9\n3,1\n", "line 3.*3 cells"),
        ("deliveries", 'seq,received,note\n1,1,a\n2,0,"b\n3,1,c\n', "close each quote"),
        ("deliveries", "seq\n" + "1\n900\n2\n901\n" * 9, "each device"),
        ("queries", "time\n2024-01-01\n2024-01-02\nsoon\n", "line 4.*'soon'"),
        ("queries", "time\n2024-01-01\n2024-02-30\n", "line 3.*calendar"),
        ("queries", "time\n2024-01-01T00:00Z\n2024-01-01T00:01\n", "zone"),
        ("queries", "id,time\n1,10:00:00\n2,10:00:05\n", "join date and time"),
        ("deliveries", "seq\n100\n101\n9000\n102\n103\n", "line 4.*fits neither"),
        ("deliveries", "seq\n100\n101\n0\n102\n103\n", "line 4.*fits neither"),
        ("queries", "time\n1.51736E+12\n1.51737E+12\n", "spreadsheet"),
    ],
)
def test_a_bad_row_is_named(read, role, text, message):
    with pytest.raises(InputError, match=message):
        read(role, text)


def test_no_row_is_dropped_in_silence(read):
    log = read("deliveries", "seq,received\n1,\n2,1\n3,N/A\n4,0\n")
    assert log.events.tolist() == [1, 0]
    assert "2 row(s) have no value" in log.warnings[0]
    assert "line 2" in log.warnings[0]


def test_wild_values_and_huge_files_are_refused_at_once(read, tmp_path):
    for wild in ("0", "1700000000000"):
        with pytest.raises(TooLargeError, match=f"line 3.*'{wild}'"):
            read("queries", f"time\n1700000000\n{wild}\n1700000005\n")
    with pytest.raises(TooLargeError, match="line 4"):
        read("deliveries", "seq\n1\n2\n999999999999\n")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(TooLargeError, match="limit"):
        read_logs(queries=tmp_path / "huge.csv")

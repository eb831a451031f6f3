"""Kinds of logs that a reader could misread in silence, or refuse though they are ordinary. All are made up."""

import io
import json
import re
import shlex
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from qaoi_gym import InputError, TooLargeError, read_logs

START = datetime(2024, 3, 1, 8)
COUNTERS = (1, 2, 4, 5, 8)
EXPECTED = "11011001"


@pytest.fixture
def read(tmp_path):
    def read_one(role, content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return getattr(read_logs(**{role: tmp_path / "log"}, **options), role)[None]

    return read_one


def bits(log):
    return "".join(str(int(event)) for event in log.events)


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def json_lines(records):
    return "\n".join(map(json.dumps, records))


def as_parquet(columns, **options):
    parquet.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def advice(message):
    """The first option that an error or a warning spells out with a value, as a keyword."""
    flag, value = shlex.split(re.search(r"--[a-z-]+ (?:'[^']*'|[\w.]+)", message)[0])
    return {flag[2:].replace("-", "_"): value}


FORMATS = {
    "things stack": lambda n, own: {"uplink_message": {"f_port": 1, "f_cnt": n, "decoded_payload": own}},
    "chirpstack": lambda n, own: {"fCnt": n, "fPort": 1, "object": own, "rxInfo": [{"rssi": -80}, {"rssi": -90}]},
    "helium": lambda n, own: {"fcnt": n, "hotspots": [{}], "type": "uplink", "decoded": {"payload": own}},
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("field", ["direction", "type", "event", "device_id", "node", "devAddr", "fCnt", "f_cnt"])
def test_nothing_in_a_known_formats_payload_is_read(read, form, field):
    log = read("deliveries", json_lines(FORMATS[form](n, {field: ("up", "join")[n % 2]}) for n in COUNTERS))
    assert bits(log) == EXPECTED
    assert log.devices == ()
    assert log.warnings == ()


def test_up_and_down_are_kinds_of_event_only_where_they_do_not_share_a_counter(read):
    lift = [(n, ("up", "down")[place % 2]) for place, n in enumerate(COUNTERS)]
    assert bits(read("deliveries", csv("seq,direction", lift))) == EXPECTED
    nested = json_lines({"t": n, "payload": {"type": way}} for n, way in lift)
    assert bits(read("arrivals", nested)) == EXPECTED
    gateway = [row for place, n in enumerate(COUNTERS) for row in ((n, "up"), (90 + place, "down"))]
    assert bits(read("deliveries", csv("seq,direction", gateway))) == EXPECTED
    unsure = read("arrivals", csv("time,direction", lift))
    assert bits(read("arrivals", csv("time,direction", lift), **advice(unsure.warnings[0]))) == EXPECTED


def test_chirpstack_leaves_out_a_counter_of_zero_and_other_events_have_none(read):
    head = {"deviceInfo": {"devEui": "01"}, "rxInfo": [{"rssi": -80}]}
    rows = [head, head | {"fPort": 1}, head | {"margin": 7}, head | {"fPort": 1, "fCnt": 2}, head | {"fCnt": 3}, head]
    assert bits(read("deliveries", json_lines(rows))) == "1011"
    with pytest.raises(InputError, match="--counter-column"):
        read("deliveries", json_lines(rows[:3]))


TIMES = [1_700_000_000 + n for n in COUNTERS]
RECORDS = [{"seq": n, "time": time} for n, time in zip(COUNTERS, TIMES, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"seq": COUNTERS, "time": TIMES, "site": "a", "limits": [0, 9]}),
        json.dumps({"data": {"seq": COUNTERS, "time": TIMES}}),
        json.dumps({"seq": dict(enumerate(COUNTERS)), "time": dict(enumerate(TIMES))}),
        json.dumps({"columns": ["seq", "time"], "index": COUNTERS, "data": list(zip(COUNTERS, TIMES, strict=True))}),
        json.dumps({"result": RECORDS, "links": ["a", "b"]}),
        json.dumps({"response": {"items": RECORDS}}),
        json_lines([{"result": RECORDS[:1]}, {"result": RECORDS[1:]}, {"result": []}]),
        json.dumps([{"page": 1, "batch": RECORDS[:3]}, {"page": 2, "batch": RECORDS[3:]}]),
        json_lines({"seq": COUNTERS[part], "time": TIMES[part]} for part in (slice(2), slice(2, 5))),
        json_lines(record | {"samples": [1, 2, 3], "gateways": [{"seq": 70}, {"seq": 90}]} for record in RECORDS),
    ],
)
def test_json_is_read_whole_wherever_its_rows_are(read, text):
    options = {"counter_column": "seq"} if "gateways" in text else {}
    for log in (read("deliveries", text, **options), read("arrivals", text)):
        assert bits(log) == EXPECTED
        assert log.warnings == ()


def test_lists_under_names_of_the_users_own(read):
    text = json.dumps({"n": COUNTERS, "at_home": [0] * 5, "other": [[1, 2]] * 3})
    assert bits(read("deliveries", text, counter_column="n")) == EXPECTED
    assert "first entry" in read("deliveries", text, counter_column="3").warnings[0]


def two_devices(name, offset=0, seed=0):
    rng = np.random.default_rng(seed)
    sent = np.c_[[True] * 2, rng.random((2, 80)) < 0.7, [True] * 2]
    rows = [(60 * n + 7 * own, "ab"[own], n + offset * own) for n, own in zip(*np.nonzero(sent.T), strict=True)]
    return csv(f"time,{name},seq", rows), sent.mean()


@pytest.mark.parametrize("offset", [0, 3, 500])
@pytest.mark.parametrize("name", ["src", "from", "MAC Address", "source", "serial_number"])
def test_a_column_of_senders_names_devices(read, name, offset):
    text, rate = two_devices(name, offset)
    assert read("deliveries", text).events.mean() == rate
    with pytest.raises(InputError, match=r"line 2.*no device beside it"):
        read("deliveries", text.replace(",a,", ",,", 1))


@pytest.mark.parametrize("offset", [0, 3, 500])
@pytest.mark.parametrize("name", ["id", "Messstelle", "which one"])
def test_counters_that_stumble_all_through_a_file_ask_for_the_column(read, name, offset):
    text, rate = two_devices(name, offset)
    with pytest.raises(InputError, match="several devices") as found:
        read("deliveries", text)
    assert read("deliveries", text, **advice(str(found.value))).events.mean() == rate


def test_what_only_looks_like_several_devices(read):
    heard_twice = [(n, gateway) for n in range(40) if n % 4 != 2 for gateway in "ab"]
    assert read("deliveries", csv("seq,gateway_id", heard_twice)).events.mean() == 0.75
    assert read("deliveries", csv("seq,mast", heard_twice), device_column="none").events.mean() == 0.75
    one_run = [(n, "ab"[n % 2]) for n in range(40) if n % 4 != 2]
    assert read("deliveries", csv("seq,source", one_run)).events.mean() == 0.75
    assert "--device-column source" in read("arrivals", csv("time,source", one_run)).warnings[0]


@pytest.mark.parametrize("with_device", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_an_address_that_is_used_again_is_a_new_session(read, with_device, order):
    rows = [(3600 * join + n, address, n) for join, address in enumerate("abacb") for n in COUNTERS][::order]
    text = csv("time,devaddr,fcnt" + ",device" * with_device, [row + ("x",) * with_device for row in rows])
    log = read("deliveries", text)
    assert bits(log) == EXPECTED * 5
    assert log.devices == ()


@pytest.mark.parametrize(
    "form", ["%y-%m-%d %H:%M", "%y/%m/%d %H:%M", "%d.%m.%y %H:%M", "%y-%b-%d %H:%M", "%d-%b-%y %H:%M"]
)
@pytest.mark.parametrize("start", [START, datetime(2024, 2, 27), datetime(2025, 12, 29)])
def test_of_two_digit_fields_the_day_is_the_one_that_changes(read, form, start):
    text = csv("time", [[f"{start + timedelta(hours=hour):{form}}"] for hour in range(14 * 24)])
    assert bits(read("arrivals", text, slot=3600)) == "1" * 14 * 24


def test_two_digit_years_that_could_be_either_are_asked_about(read):
    text = "time\n24-03-25\n25-03-24\n"
    with pytest.raises(InputError, match="year first or last") as found:
        read("arrivals", text)
    assert len(read("arrivals", text, slot=86_400, **advice(str(found.value)))) == 365


@pytest.mark.parametrize("decimals", [5, 6, 10])
def test_a_spreadsheets_serial_days(read, decimals):
    text = csv("timestamp", [[f"{45400.25 + n / 1440:.{decimals}f}"] for n in COUNTERS])
    if decimals < 8:
        with pytest.raises(InputError, match="day number") as found:
            read("queries", text)
        assert advice(str(found.value)) == {"time_unit": "days"}
    assert bits(read("queries", text, slot=60, **({"time_unit": "days"} if decimals < 8 else {}))) == EXPECTED
    assert bits(read("queries", csv("time", [[45400 + n] for n in COUNTERS]))) == EXPECTED


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array([timedelta(minutes=n) for n in COUNTERS], pa.duration(unit)) for unit in ("s", "ms", "us", "ns")),
        pa.array([START + timedelta(minutes=n) for n in COUNTERS], pa.timestamp("ms")),
        pa.array(
            [datetime(2024, 10, 27, 0, 55, tzinfo=UTC) + timedelta(minutes=n) for n in COUNTERS],
            pa.timestamp("ns", "Europe/Paris"),
        ),
        pa.array([Decimal(f"{60 * n}.125") for n in COUNTERS]),
        pa.array([1.7e9 + 60 * n + 0.1 for n in COUNTERS]),
    ],
    ids=lambda column: str(column.type),
)
def test_a_typed_column_has_its_own_unit(read, column):
    assert bits(read("arrivals", as_parquet({"time": column, "level": [1.5] * 5}), slot=60)) == EXPECTED


def test_a_workbooks_cells_keep_their_types(read):
    elapsed = as_workbook(
        [["time", "level"], *([timedelta(days=1, minutes=n), 2.5] for n in COUNTERS), ["Total", 12.5]]
    )
    assert bits(read("arrivals", elapsed, slot=60)) == EXPECTED
    with pytest.raises(InputError, match=r"row 3.*'1.234' is not a frame counter"):
        read("deliveries", as_workbook([["seq"], [], [1.234], [2.234]]))
    assert bits(read("deliveries", as_workbook([[True], [False], [True]]))) == "101"


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"column_encoding": {"time": name, "seq": "DELTA_BINARY_PACKED"}}
            for name in ("DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY")
        ),
        {"column_encoding": {"seq": "BYTE_STREAM_SPLIT"}, "compression": "zstd", "data_page_version": "2.0"},
    ],
)
def test_parquets_other_encodings(read, options):
    times = [(START + timedelta(seconds=n)).isoformat() for n in COUNTERS]
    content = as_parquet({"time": times, "seq": COUNTERS}, use_dictionary=False, **options)
    assert bits(read("arrivals", content)) == bits(read("deliveries", content)) == EXPECTED


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("last", "lost"), [(250, 0), (4090, 0), (65530, 5)])
def test_a_counter_wraps_only_at_a_width_that_its_format_has(read, form, last, lost):
    log = read("deliveries", json_lines(FORMATS[form](n, {}) for n in (last - 1, last, 0, 1)))
    assert bits(log) == "11" + "0" * lost + "11"


@pytest.mark.parametrize("outage", [100, 200, 249, 256, 700])
@pytest.mark.parametrize("start", [0, 230])
def test_the_time_tells_how_long_an_outage_was(read, outage, start):
    sent = [*range(30), *range(30 + outage, 60 + outage)]
    text = csv("frame.time_epoch,wpan.seq_no", [(1_700_000_000 + n, (start + n) % 256) for n in sent])
    assert bits(read("deliveries", text)) == "1" * 30 + "0" * outage + "1" * 30


def test_a_long_step_forwards_is_no_late_packet(read):
    sent = [*range(250, 260), *range(509, 520)]
    assert np.flatnonzero(read("deliveries", csv("seq", [[n % 256] for n in sent])).events).tolist() == [
        n - 250 for n in sent
    ]


@pytest.mark.parametrize("strays", [[170], [250], [3000], [170, 171], [90, 200, 130]])
def test_a_few_strays_are_left_out_with_a_warning(read, strays):
    run = [n for n in range(20, 61) if n % 4 != 2]
    log = read("deliveries", csv("seq", [[n] for n in (*run[:9], *strays, *run[9:])]))
    assert log.events.sum() == len(run)
    assert len(log) == 41
    assert f"first of {len(strays)} counter(s)" in log.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        csv("frame.time_epoch,wpan.src64,wpan.src16,wpan.seq_no", [(n, "", own, n) for n in COUNTERS for own in "ab"]),
        csv("frame.time_epoch,wpan.seq_no,rtp.ssrc,rtp.seq", [(n, "", own, n) for n in COUNTERS for own in "ab"]),
        csv("time,publishedAt,devEUI,rxInfo,fCnt", [("", n, own, "x", n) for n in COUNTERS for own in "ab"]),
        csv("time,dev_eui,node,fcnt,seq", [(n, "", own, "", n) for n in COUNTERS for own in "ab"]),
    ],
)
def test_an_empty_column_hides_no_full_one(read, text):
    assert bits(read("deliveries", text)) == bits(read("arrivals", text)) == EXPECTED * 2


@pytest.mark.parametrize(
    ("name", "expected", "warns"),
    [
        ("received_before_timeout", "110", False),
        ("ok_after_error_correction", "110", False),
        ("delivered_not_dropped", "110", False),
        ("within_timeout", "110", True),
        ("success_failure", "110", True),
        ("lost_at_gateway", "001", False),
    ],
)
def test_a_named_success_column_is_not_inverted_by_a_word(read, name, expected, warns):
    log = read("deliveries", text := f"{name},gain\n1,5\n1,6\n0,7\n", success_column=name)
    assert bits(log) == expected
    assert bool(log.warnings) == warns
    assert bits(read("deliveries", text, loss_column=name)) == "001"


def test_a_counter_with_a_label_among_other_messages(read):
    rows = [[f"seq {n}"] for n in COUNTERS]
    log = read("deliveries", csv("snr,payload", [(5, *row) for row in (*rows[:2], ["hello 3"], *rows[2:])]))
    assert bits(log) == EXPECTED
    assert "1 row(s) have no value" in log.warnings[0]


def unix_ping(reply, summary="5 packets transmitted, 3 received, 40% packet loss, time 4004ms"):
    return [
        "PING a (192.0.2.1) 8(36) bytes of data.",
        *(reply.format(n) for n in (2, 3, 4)),
        "",
        "--- a ping ---",
        summary,
    ]


def windows_ping(heading, reply, timeout, summary):
    return [
        "",
        heading,
        timeout,
        reply,
        reply,
        reply,
        timeout,
        "",
        "Statistik 192.0.2.9:",
        f"    {summary}",
        "Ca.:",
        "    Min = 5ms, Max = 7ms, Mean = 6ms",
    ]


PINGS = {
    "no time": unix_ping("16 bytes from 192.0.2.1: icmp_seq={} ttl=64"),
    "german": unix_ping(
        "64 Bytes von 192.0.2.1: icmp_seq={} ttl=64 Zeit=1.5 ms",
        "5 Pakete übertragen, 3 empfangen, 40% Verlust, Zeit 4004ms",
    ),
    "french windows": windows_ping(
        "Envoi d'une requête 'Ping'  192.0.2.9 avec 32 octets de données :",
        "Réponse de 192.0.2.9 : octets=32 temps=5 ms TTL=64",
        "Délai d'attente de la demande dépassé.",
        "Paquets : envoyés = 5, reçus = 3, perdus = 2 (perte 40%),",
    ),
    "spanish windows, IPv6": windows_ping(
        "Haciendo ping a 2001:db8::1 con 32 bytes de datos:",
        "Respuesta desde 2001:db8::1: tiempo<1ms",
        "Respuesta desde 2001:db8::2: Host de destino inaccesible.",
        "Paquetes: enviados = 5, recibidos = 5, perdidos = 0",
    ),
}


@pytest.mark.parametrize(
    "stamp", ["", "[1700000000.123456] ", "2024-03-01 08:00:00: ", "Mar 01 08:00:00 ", "01.03.2024 08:00:00 - "]
)
@pytest.mark.parametrize("name", PINGS)
def test_ping_in_any_language_and_behind_a_time(read, name, stamp):
    lines = [stamp + line for line in PINGS[name]]
    assert bits(read("deliveries", "\n".join(lines))) == bits(read("deliveries", "\r\r\n".join(lines))) == "01110"
    with pytest.raises(InputError, match="summary has"):
        read("deliveries", "\n".join(lines[:3] + lines[5:]) if "windows" in name else "\n".join(lines[:2] + lines[3:]))


def test_a_long_outage_of_ping_is_not_unwrapped_backwards(read):
    sent = [1, 2, 40_000, 40_001, 70_000]
    log = read("deliveries", "".join(f"64 bytes from a: icmp_seq={n % 65536} ttl=1 time=1 ms\n" for n in sent))
    assert (np.flatnonzero(log.events) + 1).tolist() == sent


def test_mosquittos_log_says_when_its_lines_differ(read):
    lines = [f"{1_700_000_000 + n}: New connection from 192.0.2.7:5000{n} on port 1883." for n in COUNTERS]
    assert bits(log := read("queries", "\n".join(lines))) == EXPECTED
    assert log.warnings == ()
    assert "saving in" in read("queries", "\n".join([*lines, "1700000009: Saving in-memory database."])).warnings[0]


@pytest.mark.parametrize(
    ("part", "end", "flood"),
    [
        ("xl/worksheets/sheet1.xml", b"</sheetData>", b'<row r="2">' + b"<c/>" * 2_000_000 + b"</row>"),
        ("xl/worksheets/sheet1.xml", b"</worksheet>", b"<other/>" * 2_000_000),
        ("xl/styles.xml", b"</cellXfs>", b"<xf/>" * 2_000_000),
    ],
    ids=["row", "beside the rows", "styles"],
)
@pytest.mark.sampled(3)
def test_a_workbooks_limits_hold_while_it_is_read(read, part, end, flood):
    with (
        zipfile.ZipFile(io.BytesIO(as_workbook([["seq"]]))) as plain,
        zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as flooded,
    ):
        for name in plain.namelist():
            flooded.writestr(name, plain.read(name).replace(end, flood + end) if name == part else plain.read(name))
    tracemalloc.start()
    with pytest.raises(TooLargeError, match="limit"):
        read("deliveries", file.getvalue())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000_000

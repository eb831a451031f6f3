"""Logs as tools write them. The files in `tests/logs` are made up."""

import gzip
import io
import json
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import openpyxl
import pyarrow as pa
import pytest
from folders import TESTS
from pyarrow import parquet

from qaoi_bench.cli import main
from qaoi_gym import InputError, TooLargeError, read_logs
from qaoi_gym.logs.traces.forms import files, json_values
from qaoi_gym.logs.traces.forms import parquet as parquet_form

LOGS = TESTS / "logs"
START = datetime(2025, 3, 3, 8, tzinfo=UTC)
COUNTERS = (0, 1, 3, 4, 7)
EXPECTED = "11011001"


def at(seconds):
    return START + timedelta(seconds=seconds)


@pytest.fixture
def read(tmp_path):
    def read_one(role, content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        log = getattr(read_logs(**{role: tmp_path / "log"}, **options), role)[None]
        return "".join(str(int(event)) for event in log.events)

    return read_one


@pytest.mark.parametrize("case", json.loads((LOGS / "expected.json").read_text()), ids=lambda case: case["args"][1])
def test_made_up_exports(case, capsys, monkeypatch):
    monkeypatch.chdir(LOGS)
    code = main(["fit", *case["args"], "--json"])
    out, err = capsys.readouterr()
    if "or_error_naming" in case:
        assert code == 1
        assert case["or_error_naming"] in err
    else:
        assert {key: round(json.loads(out)["sources"][0][key], 4) for key in case["right"]} == case["right"]
        assert case.get("must_mention", "") in err


def things_stack(count):
    ids = {"end_device_ids": {"device_id": "a", "dev_addr": "26"}, "received_at": at(count).isoformat()}
    uplink = {"f_port": 1, "rx_metadata": [{"time": "2020-01-01T00:00:00Z"}]} | ({"f_cnt": count} if count else {})
    return [ids | {"uplink_message": uplink}, ids | {"join_accept": {}}, ids | {"downlink_sent": {"f_cnt": 90}}]


def chirpstack(count):
    head = {"time": at(count).isoformat(), "deviceInfo": {"devEui": "01"}}
    uplink = {"devAddr": "26", "adr": True, "fPort": 1, "rxInfo": [{"rssi": -90}]} | ({"fCnt": count} if count else {})
    return [head | uplink, head | {"devAddr": "26"}, head | {"fCntDown": 80, "acknowledged": False}]


def chirpstack_3(count):
    return [{"devEUI": "01", "rxInfo": [{"rssi": -90}], "fCnt": count, "fPort": 2}, {"devEUI": "01", "fCnt": 70}]


def helium(count):
    head = {"dev_eui": "01", "devaddr": "26", "reported_at": int(at(count).timestamp() * 1000), "hotspots": [{}]}
    return [head | {"type": "uplink", "fcnt": count}, head | {"type": "join", "fcnt": 50}]


def tshark(count):
    layers = {"frame.time_epoch": [f"{at(count).timestamp():.9f}"], "frame.number": ["1"], "wpan.seq_no": [str(count)]}
    return [{"_index": "packets", "_source": {"layers": layers}}]


@pytest.mark.parametrize("events", [things_stack, chirpstack, chirpstack_3, helium, tshark])
@pytest.mark.parametrize(
    "write",
    [
        lambda rows: "\n".join(map(json.dumps, rows)),
        lambda rows: json.dumps(rows, indent=2).encode("utf-16"),
        lambda rows: "\r\n".join(json.dumps({"result": row}, indent=1) for row in rows),
        lambda rows: json.dumps({"total": 5, "result": rows}),
        lambda rows: gzip.compress(json.dumps(rows).encode()),
    ],
)
def test_json_with_other_events_mixed_in(read, events, write):
    content = write([event for count in COUNTERS for event in events(count)])
    assert read("deliveries", content) == EXPECTED
    if events is not chirpstack_3:
        assert read("arrivals", content) == EXPECTED


def as_parquet(table):
    file = io.BytesIO()
    parquet.write_table(table, file)
    return file.getvalue()


def as_workbook(**sheets):
    book = openpyxl.Workbook()
    file = io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def lines(spell, head=""):
    return head + "".join(f"{spell(count, at(count))}\n" for count in COUNTERS)


@pytest.mark.parametrize(
    "content",
    [
        as_parquet(pa.table({"time": list(map(at, COUNTERS)), "up": [{"fCnt": count} for count in COUNTERS]})),
        as_parquet(pa.table({"ts": [at(c).timestamp() + 0.25 for c in COUNTERS], "seq": [float(c) for c in COUNTERS]})),
        as_workbook(log=[["Test"], [], ["time", "fcnt"], *([at(c).replace(tzinfo=None), c] for c in COUNTERS)]),
        lines(lambda count, moment: f"{moment:%Y-%m-%d %H:%M:%S}   {count}  -90", "time   fcnt  rssi\n"),
        lines(lambda count, moment: f"{moment:%a %b %e %H:%M:%S %Y} {count}", "time seq\n"),
        lines(
            lambda c, m: f"{c + 1}\t{m:%b %e, %Y %H:%M:%S}.000000001 CET\t{c}", "frame.number\tframe.time\trtp.seq\n"
        ),
        lines(
            lambda c, m: f",,0,{START:%FT%TZ},{m:%FT%TZ},{c},fcnt\n,,1,{START:%FT%TZ},{m:%FT%TZ},-90,rssi",
            "#group,false\n,result,table,_start,_time,_value,_field\n",
        ),
    ],
    ids=["parquet", "floats", "workbook", "spaced", "spaced ctime", "tshark", "influx"],
)
def test_tables_of_times_and_counters(read, content):
    assert read("deliveries", content) == read("queries", content) == EXPECTED


@pytest.mark.parametrize(
    "spell",
    [
        lambda count, moment: f'::1 - bob [{moment:%d/%b/%Y:%H:%M:%S %z}] "GET /a,b;c HTTP/1.1" 200 5',
        lambda count, moment: f"    {count + 1}   {count}.000000 192.0.2.1 → 192.0.2.2 UDP 60 1, 2",
        lambda count, moment: f"level,site=a\\ b value=1.5,ok=true {moment.timestamp():.0f}000000000",
        lambda count, moment: moment.ctime(),
        lambda count, moment: f"{moment:%d %b %Y %I:%M:%S}\u202fAM",
        lambda count, moment: f"{moment:%a %b %d %H:%M:%S} CET 2025",
        lambda count, moment: f'"{moment:%a, %d %b %Y %H:%M:%S} GMT"',
        lambda count, moment: f"{moment + timedelta(hours=count):%a %b %d %Y %H:%M:%S} GMT+0{count}00 (Some Time)",
        lambda count, moment: f"{moment + timedelta(hours=16):%d.%m.%Y %H:%M:%S}".replace(
            "04.03.2025 00", "03.03.2025 24"
        ),
        lambda count, moment: f"{moment:%d-%b-%Y %I:%M:%S} p.m.",
        lambda count, moment: f"{moment.timestamp():,.0f}".replace(",", " "),
    ],
)
def test_one_event_a_line(read, spell):
    assert read("queries", lines(spell)) == EXPECTED


REPLY = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time=1.5 ms\n"


@pytest.mark.parametrize(
    "text",
    [
        "PING a (192.0.2.1) 56(84) bytes of data.\n"
        + REPLY.format(2) * 2
        + "From 192.0.2.9 icmp_seq=3 Destination Host Unreachable\n"
        + REPLY.format(4)
        + "\n--- a ping statistics ---\n5 packets transmitted, 2 received, +1 duplicates, time 4004ms\n",
        "PING a (192.0.2.1): 56 data bytes\nRequest timeout for icmp_seq 0\n"
        + REPLY.format(1)
        + REPLY.format(3)
        + "Request timeout for icmp_seq 4\n",
        "\nPinging a [192.0.2.1] with 32 bytes of data:\nRequest timed out.\nReply from 192.0.2.1: bytes=32 time<1ms\n"
        "Reply from 192.0.2.9: Destination host unreachable.\nReply from 192.0.2.1: bytes=32 time=3ms\n"
        "General failure.\n",
        f"no answer yet for icmp_seq=65534\n{REPLY.format(65535)}{REPLY.format(1)}no answer yet for icmp_seq=2\n",
    ],
    ids=["linux", "macos", "windows", "wrapped"],
)
def test_ping_counts_the_losses_at_both_ends(read, text):
    assert read("deliveries", text) == "01010"


def as_zip(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd4\xc3\xb2\xa1\x02\x00", "packet capture"),
        (b"SQLite format 3\x00", "SQLite"),
        (b"<!DOCTYPE html><html>", "HTML"),
        (as_zip(a="1"), "zip archive; unpack"),
        (gzip.compress(gzip.compress(b"1")), "twice"),
        (gzip.compress(b"seq\n1\n2\n")[:-6], "cut short"),
        (b"PAR1abc", "Parquet file that is damaged"),
        (as_zip(**{"xl/workbook.xml": "<"}), "damaged workbook"),
        (as_workbook(a=[["seq"], [1]], b=[["seq"], [2]]), "--sheet"),
        (b'{"seq": 1}\n{"seq": 2\n{"seq": 3}', "line 3: the JSON is broken"),
        (b'// exported\n{"seq": 1}', "JSON under a comment"),
        (b'[{"seq": 1}, {"seq": 2}', "cut short"),
        (b'{"seq": 1}\n{"seq": "x"}\n{"seq": 3}', "record 2"),
        (b"frame.number,tcp.seq\n1,1\n2,500\n", "--counter-column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_called_what_it_is(read, content, message):
    with pytest.raises(InputError, match=message):
        read("deliveries", content)


def test_a_last_row_of_totals_is_no_packet(read):
    assert read("deliveries", "time,fcnt\n1,10\n2,12\nTotal,22\n\n") == "101"


def test_a_sheet_can_be_named(read):
    assert read("deliveries", as_workbook(a=[["seq"], [1]], b=[["seq"], [2], [4]]), sheet="b") == "101"
    with pytest.raises(InputError, match="no effect"):
        read("deliveries", "seq\n1\n", sheet="b")


def test_files_that_unfold_past_the_limits_are_refused_in_little_memory(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 20_000_000)
    monkeypatch.setattr(json_values, "MAX_RECORD_CHARACTERS", 10_000)
    monkeypatch.setattr(parquet_form, "MAX_ROWS", 1000)
    far = openpyxl.Workbook()
    far.active["A1"] = "seq"
    far.active["XFD1"] = 1
    far.active["A1048576"] = 1
    far.save(file := io.BytesIO())
    monkeypatch.setattr("qaoi_gym.logs.traces.forms.workbook.MAX_CELLS", 100_000)
    contents = [
        gzip.compress(b"1\n" * 15_000_000, 1),
        '{"a":' * 100_000,
        '{"a":' * 40 + "1" + "}" * 40,
        '{"a": [' + "[]," * 300_000 + "1]}",
        json.dumps([{f"{row}.{key}": 1 for key in range(10)} for row in range(1000)]),
        as_parquet(pa.table({"seq": [1] * 2000})),
        file.getvalue(),
    ]
    tracemalloc.start()
    for content in contents:
        with pytest.raises(TooLargeError, match="limit"):
            read("deliveries", content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000

"""The general means of reading a log, the checks of what came out, and polls by the clock. All logs are made up."""

import json
import re
import shlex
import zoneinfo
from importlib import resources

import numpy as np
import pytest

from qaoi_gym import InputError, Logs, Scenario, Source, fit, read_logs

LOST = [packet % 5 == 2 for packet in range(100)]
START = 1_700_000_000
FPING = "".join(
    f"[{START + packet}.12345] 192.0.2.1 : [{packet}], {'timed out' if lost else '64 bytes, 9.3 ms'} (9.3 avg)\n"
    for packet, lost in enumerate(LOST)
)
ONE = Scenario([Source("at_will")], 40, 0.99999, 0.1, 0.1)


@pytest.fixture
def read(tmp_path):
    def one_log(text, role="deliveries", **options):
        (tmp_path / "log").write_text(text)
        [(_, _, log)] = read_logs(**{role: tmp_path / "log"}, **options)
        return log

    return one_log


def table(header, row):
    return f"{header}\n" + "".join(f"{START + packet},{row(packet, lost)}\n" for packet, lost in enumerate(LOST))


def is_right(log):
    return log.events.tolist() == [not lost for lost in LOST]


@pytest.mark.parametrize(
    "options",
    [
        {"pattern": r"^\[(?P<time>[\d.]+)\].*\], (?P<outcome>timed out|64 bytes)", "success_values": "64 bytes"},
        {"pattern": r"\[(?<counter>\d+)\], (?:(?<outcome>\d+) bytes)?", "success_values": ["*"]},
        {"pattern": r"\[(?P<counter>\d+)\], \d+ bytes"},
    ],
)
def test_a_pattern_reads_a_log_that_is_refused_without_one(read, options):
    with pytest.raises(InputError, match=r"such as line 5, .* with --pattern") as refusal:
        read(FPING)
    assert "JSON" not in str(refusal.value)
    assert is_right(read(FPING, **options))


def test_a_pattern_counts_devices_apart_and_a_retried_packet_once(read):
    lines = ["aB 1 ok", "Ab 7 ok", "aB 2 lost", "aB 2 ok", "Ab 9 ok", "aB 3 lost"]
    log = read("\n".join(lines), pattern=r"(?P<device>\w+) (?P<counter>\d+) (?P<outcome>\w+)")
    assert {part.device: part.events.tolist() for part in log.devices} == {"Ab": [1, 0, 1], "aB": [1, 1, 0]}


def test_each_log_takes_the_pattern_that_is_found_in_it(tmp_path):
    (tmp_path / "link").write_text(FPING)
    (tmp_path / "asked").write_text("".join(f"<13>asked at {START + 3 * second}\n" for second in range(3)))
    files = {"deliveries": tmp_path / "link", "queries": tmp_path / "asked"}
    patterns = [r"at (?P<time>\d+)"]
    logs = read_logs(**files, pattern=[*patterns, r"\[(?P<counter>\d+)\], 64"])
    assert is_right(logs.deliveries[None])
    assert logs.queries[None].events.tolist() == [1, 0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": "(?P<time>"}, "no regular expression"),
        ({"pattern": r"(?P<countr>\d+)"}, "did you mean 'counter'"),
        ({"pattern": r"\d+"}, "name a group"),
        ({"pattern": r"seq=(?P<counter>\d+)"}, "has no effect"),
        ({"pattern": r"got (?P<outcome>\w+)", "success_values": "fine"}, "No --pattern was found in any line"),
        ({"pattern": r",(?P<outcome>\w+)"}, r"line 1, .*'status' is not 1/0.*--success-values"),
        ({"pattern": r"(?P<counter>\d+),", "success_values": "ok"}, "no group outcome"),
        ({"success_column": "status", "success_values": "good"}, r"none of --success-values; choose among 'ok' \(80\)"),
        ({"success_values": "re\udcc3\udca7u"}, "success_values has letters .* UTF-8 locale"),
        ({"counter_column": "time", "success_values": "ok"}, "goes with success_column"),
    ],
)
def test_an_option_that_cannot_work_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(table("time,status", lambda _, lost: "LOST" if lost else "OK"), **options)


@pytest.mark.parametrize(("good", "bad"), [("OK", "TIMEOUT"), ("ACK", "NO_ACK"), ("no_error", "not received")])
def test_a_word_that_would_name_a_column_of_outcomes_is_one(read, good, bad):
    assert is_right(read(table("time,status", lambda _, lost: bad if lost else good), success_column="status"))


@pytest.mark.parametrize(
    ("good", "bad"), [("200", "504"), ("TX_DONE", "BUSY"), ("none", "crc"), ("0", "1"), ("up", "")]
)
def test_the_users_words_mean_a_delivery_and_all_others_a_loss(read, good, bad):
    text = table("time,code", lambda _, lost: bad if lost else good)
    with pytest.raises(InputError, match="--pattern"):
        read(text)
    assert is_right(read(text, success_column="code", success_values=good))
    assert good == "none" or is_right(read(text, success_values=good))


@pytest.mark.parametrize("cells", [("12.5", ""), ("done", "gave up")])
def test_a_perfect_link_beside_a_telling_column_warns_and_its_advice_gives_the_right_value(read, cells):
    text = table("time,seq,note", lambda packet, lost: f"{packet},{cells[lost]}")
    [warning] = read(text).warnings
    _, column, _, words, *_ = shlex.split(warning[warning.index("--success-column") :])
    assert is_right(log := read(text, success_column=column, success_values=words))
    assert not log.warnings


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (FPING, {"pattern": r"\[(?P<counter>\d+)\], 64"}, r"20 line\(s\) were not read, beside 80 .* line 3"),
        (
            FPING + "100 sent, 90 received\n",
            {"pattern": r"(?P<outcome>bytes|out)", "success_values": "bytes"},
            "90 of 100",
        ),
        (
            table("time,ok", lambda _, lost: int(not lost)) + "# xmt/rcv = 120/80\n",
            {},
            "line 102: .* 80 of 120 received",
        ),
        (table("time,ok", lambda _, lost: int(not lost)) + "Total,75\n", {}, "its last row has 75"),
        (
            f"{START - 2},gone\n{START - 1},gone\n" + table("time,ok", lambda _, lost: int(not lost)),
            {"success_column": "2"},
            "line 1",
        ),
        (table("time,ok", lambda _, lost: "1\n# lost" if lost else "1"), {}, r"20 line\(s\) were not read"),
    ],
    ids=["unread", "summary", "comment", "totals", "titles", "comments"],
)
def test_a_doubtful_result_is_never_silent(read, text, options, doubt):
    assert any(re.search(doubt, warning) for warning in read(text, **options).warnings)


@pytest.mark.parametrize("ending", ["Total,80\n", "Mean,0.8\n", "# 100 packets sent, 80 received\n"])
def test_a_summary_that_agrees_draws_no_warning(read, ending):
    assert not read(table("time,ok", lambda _, lost: int(not lost)) + ending).warnings


def test_a_ping_run_that_disagrees_with_its_summary_is_found_and_the_advice_reads_it(read):
    def run(number):
        replies = [f"64 bytes from a: icmp_seq={n} ttl=57 time=9 ms\n" for n in range(1, 21) if (number, n) != (2, 4)]
        summary = "--- a ping statistics ---\n20 packets transmitted, 20 received\n"
        return f"PING a (a) 56(84) bytes\n{''.join(replies)}{summary}"

    with pytest.raises(InputError, match=r"line 22: ping's summary .* --pattern"):
        read(run(2))
    log = read(text := "".join(map(run, range(4))))
    assert len(log) == 60
    assert any("line 68: ping's summary" in warning for warning in log.warnings)
    assert read(text, pattern=r"icmp_seq=(?P<counter>\d+)").events.mean() == 79 / 80


def test_a_scripts_own_lines_between_windows_pings_are_no_requests(read):
    one = (
        "--------\nround\nPinging a with 32 bytes of data:\nReply from a: bytes=32 time=9ms TTL=60\n\n"
        "Ping statistics for a:\n    Packets: Sent = 1, Received = 1, Lost = 0 (0% loss),\n"
    )
    assert read(one * 9).events.tolist() == [True] * 9


def test_a_refusal_names_its_device_and_a_gap_is_set_against_that_devices_whole_log(read):
    rng = np.random.default_rng(0)
    counters = [12, 130]
    rows = [f"a,{counters[which] + step}\nb,{step}\n" for step, which in enumerate(rng.integers(2, size=100))]
    with pytest.raises(InputError, match="log of device 'a'"):
        read("device,seq\n" + "".join(rows))
    rows = [f"a,1,{n}\n" for n in (1, 2, 3, 44, 45)] + [f"a,2,{n}\n" for n in range(200)]
    assert not read("dev_eui,dev_addr,fcnt\n" + "".join(rows)).warnings


@pytest.mark.parametrize("field", ["mtype", "ftype"])
def test_downlinks_are_left_out_under_either_name_of_the_frame_type(read, field):
    frames = [
        frame for count in range(100) if not LOST[count] for frame in [(2, count), (3, count // 9)][: 1 + count % 2]
    ]
    text = "".join(f"{kind},0x26011234,{count}\n" for kind, count in frames)
    assert is_right(read(f"lorawan.mhdr.{field},lorawan.fhdr.devaddr,lorawan.fhdr.fcnt\n{text}"))
    records = [
        {"mhdr": {f"{field[0]}_type": "UnconfirmedDataUp" if kind == 2 else "ConfirmedDataDown"}, "f_cnt": count}
        | {"f_port": 1, "rx_info": [{"rssi": -90}]}
        for kind, count in frames
    ]
    assert is_right(read(json.dumps(records)))


def test_a_simulated_uplink_is_no_packet(read):
    records = [{"uplink_message": {"f_port": 1, "f_cnt": 500 + count}} for count in range(100) if not LOST[count]]
    records.insert(40, {"uplink_message": {"f_port": 1}, "simulated": True})
    assert is_right(read(json.dumps(records)))


@pytest.mark.parametrize("name", ["reported_at", "frame_time", "hotspots", "_field"])
def test_one_field_of_a_known_format_does_not_make_a_table_one(read, name):
    assert is_right(read(table(f"{name},received", lambda _, lost: int(not lost))))


@pytest.mark.parametrize(
    ("names", "count"), [(("AAAAAAAAAAE=", "AAAAAAAAAAe="), 2), (("00AB", "00ab"), 1), (("Shed", "shed"), 1)]
)
def test_letter_case_tells_devices_apart_unless_it_is_only_a_spelling(read, names, count):
    assert (
        len(read(table("time,device,ok", lambda packet, lost: f"{names[packet % 2]},{int(not lost)}")).parts) == count
    )


@pytest.mark.parametrize("role", ["arrivals", "queries"])
def test_a_device_column_counts_in_logs_of_times(read, role):
    rows = [f"sensor.a,{START + 2 * step}\nsensor.b,{START + 4 * step + 1}\n" for step in range(20)]
    log = read("entity_id,last_changed_time\n" + "".join(rows), role)
    assert [(part.events.sum(), len(part)) for part in log.devices] == [(20, 39), (20, 77)]


def test_a_zone_that_only_python_knows(read, tmp_path):
    (tmp_path / "Europe").mkdir()
    (tmp_path / "Europe/Newtown").write_bytes(resources.files("tzdata").joinpath("zoneinfo/Europe/Paris").read_bytes())
    zoneinfo.reset_tzpath([tmp_path])
    try:
        log = read("time\n2025-03-30 01:59:00\n2025-03-30 03:01:00\n", "queries", slot=60, timezone="Europe/Newtown")
    finally:
        zoneinfo.reset_tzpath()
    assert log.events.tolist() == [1, 0, 1]


@pytest.mark.parametrize("seed", range(12))
def test_polls_are_found_through_jitter_misses_and_strays(read, seed):
    rng = np.random.default_rng(seed)
    slot = (0.5, 60, 3600)[seed % 3]
    period = int(rng.choice([2, 10, 144]))
    count = int(rng.choice([60, 1000]))
    first = 1_750_000_200
    early, late = [(0, 0.02), (-0.02, 0), (-0.4, 0.4), (-0.02, 0.02)][seed % 4]
    polls = first + slot * (period * np.arange(count) + rng.uniform(early, late, count))
    strays = rng.uniform(first - 5 * slot, polls[-1], seed % 2 * count // 20)
    times = np.sort([*polls[(rng.random(count) > 0.1 * (seed > 3)) | (polls == polls[0])], *strays])
    log = read("time\n" + "".join(f"{time:.3f}\n" for time in times), "queries", slot=slot)
    assert fit(Logs(queries=log), ONE, laws="auto").scenario.sources[0].period_of("queries") == period
    told = int(re.search(rf"polls every {slot * period:g} s .* UTC, which is Unix time (\d+)", log.notes[-1])[1])
    assert abs((told - first + slot * period / 2) % (slot * period) - slot * period / 2) <= 0.5 + 0.15 * slot


@pytest.mark.parametrize("seed", range(5))
def test_requests_at_random_have_no_polls(read, seed):
    times = START + np.random.default_rng(seed).exponential(10.0 ** (seed - 1), 6 * 4**seed).cumsum()
    assert (
        "polls"
        not in read("time\n" + "".join(f"{time:.3f}\n" for time in times), "queries", slot=seed + 0.01).notes[-1]
    )


@pytest.mark.parametrize("word", ["re\u00e7u", "rec\u0327u"])
def test_an_accent_matches_whether_or_not_it_is_joined_to_its_letter(read, word):
    text = table("time,status", lambda packet, lost: "perdu" if lost else ("re\u00e7u", "rec\u0327u")[packet % 2])
    log = read(text, success_values=word)
    assert is_right(log)
    assert not log.warnings

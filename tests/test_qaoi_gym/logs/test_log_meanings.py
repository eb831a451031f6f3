"""What columns, devices and local times mean."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from qaoi_gym import InputError, fit, read_logs


@pytest.fixture
def logs(tmp_path):
    def read(role, text, **options):
        (tmp_path / "log.csv").write_text(text)
        return read_logs(**{role: tmp_path / "log.csv"}, **options)

    return read


def bits(log):
    return "".join(str(int(event)) for event in log.events)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, "110") for name in ("error_free", "not_lost", "noError", "lossless", "crc_ok", "is_received", "ack")),
        *((name, "001") for name in ("lost", "not_received", "undelivered", "no_ack", "crc_error", "ack timeout")),
    ],
)
def test_a_name_says_which_way_round(logs, name, expected):
    for options in ({}, {"success_column": name}):
        assert bits(logs("deliveries", f"{name},gain\n1,5\n1,6\n0,7\n", **options).deliveries[None]) == expected


@pytest.mark.parametrize("name", ["GPS Precision", "port", "gps_ok", "status", "battery_error", "frame_length"])
@pytest.mark.parametrize("other", ["", ",5"])
def test_a_column_is_never_chosen_for_its_values_alone(logs, name, other):
    with pytest.raises(InputError, match="--success-column"):
        logs("deliveries", f"{name}{other and ',gain'}\n1{other}\n0{other}\n1{other}\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("fcnt,crc_error\n1,0\n2,1\n4,0\n", "1101"),
        ("seq,ack,adr,rssi\n1,0,1,-90\n2,1,1,-90\n4,0,0,-90\n", "1101"),
        ("fcnt,ack,rssi\n1,0,-90\n2,0,-90\n3,0,-90\n", "111"),
        ("seq,ack\n1,1\n2,0\n3,1\n", "101"),
        ("seq,ack,rssi\n1,1,-90\n2,0,\n3,1,-90\n", "101"),
        ("fcnt,ack\n1,1\n2,0\n3,1\n", None),
        ("seq,ack\n1,1\n2,0\n4,1\n", None),
    ],
)
def test_a_counter_beats_header_flags_in_a_log_of_received_packets(logs, text, expected):
    if expected is None:
        with pytest.raises(InputError, match="several"):
            logs("deliveries", text)
    else:
        assert bits(logs("deliveries", text).deliveries[None]) == expected


@pytest.mark.parametrize("column", ["dev_eui", "devAddr"])
@pytest.mark.parametrize("seed", range(5))
def test_devices_that_take_turns_are_counted_apart(logs, column, seed):
    rng = np.random.default_rng(seed)
    sent = {name: np.r_[True, rng.random(200) < rate, True] for name, rate in (("b", 0.5), ("a", 0.9), ("c", 0.7))}
    rows = sorted((60 * count, name, count + ord(name)) for name in sent for count in np.flatnonzero(sent[name]))
    text = f"time,{column},fcnt\n" + "".join(f"{time},{name},{count}\n" for time, name, count in rows)
    pooled = fit(logs("deliveries", text))
    assert pooled.estimates[0].value == np.mean(list(sent.values()))
    assert "--per-device" in pooled.warnings[-1]
    assert (logs("deliveries", text, device="B").deliveries[None].events == sent["b"]).all()
    each = fit(logs("deliveries", text, per_device=True)).scenario.sources
    assert [source.success_prob for source in each] == [sent[name].mean() for name in "abc"]
    each = fit(logs("arrivals", text, per_device=True, slot=60)).scenario.sources
    assert [source.arrival_rate for source in each] == [sent[name].mean() for name in "abc"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("device,seq\na,1\n", {"device": "b"}, "--device"),
        ("seq\n1\n", {"per_device": True}, "--device-column"),
        ("device,seq\na,1\n,2\nb,1\n", {}, "line 3"),
        ("devaddr,seq\na,1\n,2\na,3\n", {}, "line 3.*no address"),
        ("seq\n1\n", {"timezone": "Europe/Paris"}, "no effect"),
        ("seq\n1\n", {"timezone": "Paris"}, "IANA"),
    ],
)
def test_an_option_takes_effect_or_is_refused(logs, text, options, message):
    with pytest.raises(InputError, match=message):
        logs("deliveries", text, **options)


@pytest.mark.parametrize(
    ("last", "pause", "first", "lost"),
    [(65530, 8, 2, 7), (65000, 546, 10, 545), (65530, 300, 2, 0), (65520, 1, 0, 0), (12, 500, 8, 0)],
    ids=["wrap", "wrap in an outage", "restart after an outage", "restart at once", "restart just below"],
)
def test_times_tell_a_restart_from_a_wrap_around(logs, last, pause, first, lost):
    rows = [(step, last - 9 + step) for step in range(10)]
    rows += [(9 + pause + step, first + step) for step in range(10)]
    log = logs("deliveries", "time,fcnt\n" + "".join(f"{60 * step},{count}\n" for step, count in rows)).deliveries[None]
    assert bits(log) == "1" * 10 + "0" * lost + "1" * 10
    assert log.packet_seconds == 60


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Paris", (3, 29)),
        ("Europe/Paris", (10, 25)),
        ("America/New_York", (3, 8)),
        ("America/New_York", (11, 1)),
    ],
)
def test_local_times_across_both_changes_of_the_clocks(logs, zone, day, minutes, order):
    moments = [datetime(2025, *day, 12, tzinfo=UTC) + timedelta(minutes=minutes * step) for step in range(200)]
    text = "time\n" + "".join(f"{moment.astimezone(ZoneInfo(zone)):%F %T}\n" for moment in moments[::order])
    log = logs("arrivals", text, slot=60 * minutes, timezone=zone).arrivals[None]
    assert bits(log) == "1" * 200
    assert log.warnings == ()
    assert "--timezone" in logs("arrivals", text, slot=60 * minutes).arrivals[None].warnings[0]


def test_an_outage_on_another_night_is_no_change_of_the_clocks(logs):
    text = "time\n" + "".join(f"2025-03-23 0{hour}:{ten}0:00\n" for hour in (0, 1, 3, 4) for ten in range(6))
    assert not logs("arrivals", text).arrivals[None].warnings
    with pytest.raises(InputError, match="skip"):
        logs("arrivals", "time\n2025-03-30 02:30:00\n", timezone="Europe/Paris")
    with pytest.raises(InputError, match="no year"):
        logs("arrivals", "time,n\nMar  3 08:00:00,1\nMar  3 08:00:01,1\n")

"""Damage costs its own place, a stated value is a loss, and a file is read in any encoding."""

import re

import numpy as np
import pytest

from qaoi_gym import InputError, read_logs

COUNTERS = "fcnt,rssi\n" + "".join(f"{number},-90\n" for number in range(100) if number % 5 != 2)
START = 1_800_000_000


@pytest.fixture
def read(tmp_path):
    def read_log(content, role="deliveries", **options):
        path = tmp_path / "log.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        ((_, _, log),) = read_logs(**{role: path}, **options)
        return log

    return read_log


def warns(log, pattern):
    return any(re.search(pattern, warning) for warning in log.warnings)


def round_trips(loss):
    return "time,rtt_ms\n" + "".join(f"{START + n},{20 + n % 7 if n % 5 else loss}\n" for n in range(100))


def ping_run(shown):
    replies = "".join(f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=60 time=9.1 ms\n" for number in shown)
    summary = "--- 192.0.2.1 ping statistics ---\n10 packets transmitted, 9 received, 10% packet loss, time 9012ms\n"
    return f"PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.\n{replies}\n{summary}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("padding", [bytes(64), bytes(4096), b"\xff" * 512])
@pytest.mark.parametrize("cut_off", ["", "10"])
def test_padding_at_the_end_costs_only_the_row_that_it_cut_off(read, encoding, padding, cut_off):
    log = read((COUNTERS + cut_off).encode(encoding) + padding)
    assert (len(log), log.events.sum()) == (100, 80)
    assert warns(log, "line 82 has bytes of padding")


def test_rows_after_padding_are_kept(read):
    log = read(COUNTERS.replace("\n50,", "\n4" + "\0" * 100 + "50,"))
    assert log.events.sum() == 80
    assert warns(log, "line 42")


@pytest.mark.parametrize("noise", [b"\xfc", b"\x00", b"\x1b", b"\x81\xfe"])
@pytest.mark.parametrize(
    ("text", "line"),
    [(COUNTERS, 42), ("".join(f'{{"f_cnt": {number}}}\n' for number in range(100) if number % 5 != 2), 41)],
    ids=["table", "json"],
)
def test_a_noise_byte_costs_its_line(read, noise, text, line):
    damaged = text.encode().replace(b"50", b"50" + noise + b"\n" * (noise == b"\x00"))
    damaged = damaged.replace(b"\x00\n,-90", b"\x00").replace(b"\x00\n}", b"\x00")
    log = read(damaged)
    assert (len(log), log.events.sum()) == (100, 79)
    assert warns(log, f"line {line} ")


def test_a_wrong_value_without_noise_is_still_refused(read):
    with pytest.raises(InputError, match="line 42"):
        read(COUNTERS.replace("50,", "5x0,"), counter_column="fcnt")


def test_an_error_that_may_come_from_the_encoding_names_the_option_that_settles_it(read):
    content = b"\xfc boot\n" + "".join(f"n={n} {'reçu' if n % 5 else 'perdu'}\n" for n in range(100)).encode()
    options = {"pattern": r"n=\d+ (?P<outcome>\S+)", "success_values": "reçu"}
    with pytest.raises(InputError, match="--encoding"):
        read(content, encoding="cp1252", **options)
    log = read(content, encoding="utf-8", **options)
    assert log.events.mean() == 0.8
    assert warns(log, "line 1 has bytes that are no letters")
    for wrong in ("utf-9", "hex"):
        with pytest.raises(InputError, match="encoding is"):
            read(content, encoding=wrong)


def test_one_broken_run_of_ping_is_left_out_and_a_lone_one_is_refused(read):
    whole = ping_run([1, 2, 3, 5, 6, 7, 8, 9, 10])
    broken = ping_run([1, 2, 3, 5, 10])
    log = read(whole * 2 + broken + whole * 3)
    assert (len(log), log.events.sum()) == (50, 45)
    assert warns(log, "line 35: .* that run was left out")
    with pytest.raises(InputError, match="pass its whole output"):
        read(broken)


@pytest.mark.parametrize(("written", "given"), [("0", 0), ("-1.00", "-1"), ("timeout", "0,Timeout")])
@pytest.mark.parametrize("options", [{}, {"success_column": "rtt_ms", "success_values": "*"}])
def test_a_stated_value_is_a_loss(read, written, given, options):
    assert read(round_trips(written), loss_values=given, **options).events.mean() == 0.8


def test_a_link_that_is_perfect_under_any_value_is_never_silent(read):
    assert warns(read(round_trips(0), success_column="rtt_ms", success_values="*"), "--loss-values")
    with pytest.raises(InputError, match="loss_values has no effect"):
        read(round_trips(0), success_values="20", loss_values=0)


def test_first_rows_with_a_word_for_a_number_are_data(read):
    rows = [f"{START + n},{'timeout' if n < 4 else 20 + n % 7}" for n in range(40)]
    assert read("\n".join(rows), loss_values="timeout").events.mean() == 0.9


def test_a_few_rows_below_much_other_output_give_no_figure(read):
    output = "".join(f"probe number {n} sent, waiting for the gateway\n" for n in range(400))
    line_protocol = "".join(f"link,node=a fcnt={n}i {START + n}\n" for n in range(0, 30, 2))
    with pytest.raises(InputError, match="400 lines were not understood, from line 16 on, and only 15 were"):
        read(line_protocol + output, "queries")


@pytest.mark.parametrize("count", [120, 5000])
def test_a_poller_that_drifts_gets_its_true_period_and_a_warning(read, count):
    log = read("".join(f"{START + round(300.2 * n)}\n" for n in range(count)), "queries", slot=60)
    assert any("polls every 300.2" in note for note in log.notes)
    assert warns(log, r"every 300\.2\d* s, and not every 300 s.* in 2[45](\.\d)? hours.* 150 s older")


@pytest.mark.parametrize("seed", range(10))
def test_a_poller_on_the_clock_gets_none_for_its_jitter_gaps_and_strays(read, seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([15, 200, 3000]))
    polls = 300 * np.arange(count) + rng.exponential(rng.choice([0.01, 2]), count)
    times = np.sort(np.append(polls[rng.random(count) < 0.95], rng.uniform(0, 300 * count, count // 30)))
    assert not warns(read("".join(f"{START + time:.3f}\n" for time in times), "queries", slot=60), "drift")

import numpy as np
import pytest
from cases import DEFAULT
from folders import ROOT
from pytest import approx

from qaoi_bench import as_policy
from qaoi_gym import InputError, Log, Logs, Scenario, Source, fit, read_logs, replay

TRACES = ROOT.parent / "shared" / "traces"


def chain(rng, stay_on, stay_off, runs=2000):
    lengths = np.column_stack([rng.geometric(1 - stay_on, runs), rng.geometric(1 - stay_off, runs)]).ravel()
    return np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)


def test_on_the_models_own_logs_intervals_cover_and_warnings_are_rare():
    truth = {"success_prob": 0.8, "arrival_rate": 0.1, "query_stay_on": 0.9, "query_stay_off": 0.6}
    covered = []
    warned = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        result = fit(Logs(rng.random(3000) < 0.8, rng.random(5000) < 0.1, chain(rng, 0.9, 0.6)))
        covered += [one.low <= truth[one.field] <= one.high for one in result.estimates]
        warned += bool(result.warnings)
    assert 0.92 < np.mean(covered) < 0.98
    assert warned <= 4


def test_departures_from_the_model_are_reported():
    rng = np.random.default_rng(0)
    drifting = rng.random(8000) < np.linspace(0.4, 0.6, 8000)
    warnings = "\n".join(fit(Logs(chain(rng, 0.9, 0.5), drifting, np.tile([1, 1, 0, 0], 500))).warnings)
    for expected in ("deliveries: losses are bursty", "arrivals: the rate drifts", "more than the last slot"):
        assert expected in warnings


def test_logs_for_single_sources_leave_the_rest_unchanged():
    result = fit(Logs(deliveries={None: [1, 0], 2: [1, 1, 1, 0]}, queries={1: [1, 1, 0, 0, 0, 1]}), "tight")
    first, second = result.scenario.sources
    assert first.success_prob == 0.5
    assert second.success_prob == 0.75
    assert result.scenario.sampling_budget == 0.1
    assert first.query_stay_on == 0.5
    assert first.query_stay_off == pytest.approx(2 / 3)
    assert second.query_stay_on == 0.7
    assert dict(result.unchanged) == {"arrival_rate": (1,), "query_stay_on": (2,), "query_stay_off": (2,)}


def test_a_state_that_never_occurs_keeps_its_default():
    result = fit(Logs(queries=[1, 1, 1]))
    assert result.scenario == DEFAULT.replace(query_stay_on=1)
    assert "query_stay_off" in result.warnings[0]


@pytest.mark.skipif(not TRACES.is_dir(), reason="the public logs are not part of the project")
def test_public_logs():
    logs = read_logs(deliveries=TRACES / "sigfox_jsi_packets.csv", queries=TRACES / "azure_llm_requests_code.csv")
    result = fit(logs)
    assert [round(one.value, 4) for one in result.estimates] == [0.8364, 0.8687, 0.9524]
    assert "0.858 after a success and 0.724 after a loss" in result.warnings[0]
    assert round(fit(read_logs(arrivals=TRACES / "usgs_quake_events.csv", slot=60)).estimates[0].value, 4) == 0.1566


def polls(rng, period, jitter=0.0, missed=0.0, others=0.0, count=300):
    times = np.rint(period * np.arange(1, count) + rng.uniform(-jitter, jitter, count - 1)).astype(int)
    events = rng.random(times.max() + 1) < others / period
    events[times[rng.random(len(times)) >= missed]] = True
    return events


@pytest.mark.parametrize("period", [2, 3, 7, 60, 900, 3600])
@pytest.mark.parametrize("trouble", [{}, {"missed": 0.2}, {"others": 0.5}])
def test_polling_is_noticed_at_any_period(period, trouble):
    warnings = fit(Logs(queries=polls(np.random.default_rng(period), period, **trouble))).warnings
    assert f"period of {period} slots" in warnings[0]
    assert "--laws auto" in warnings[0]


def test_polls_with_jitter_and_strict_ones_get_their_laws():
    rng = np.random.default_rng(0)
    assert "period of 60 slots" in fit(Logs(queries=polls(rng, 60, jitter=2))).warnings[0]
    strict = fit(Logs(arrivals=polls(rng, 45), queries=polls(rng, 10)), laws="auto")
    source = strict.scenario.sources[0]
    assert source.queries.period == 10
    assert source.arrivals.period == 45
    assert strict.scenario.max_age == 44
    assert [one.law for one in strict.evidence if one.chosen] == ["period 45", "period 10"]
    loose = fit(Logs(queries=polls(rng, 20, jitter=1, count=2000)), laws="auto").scenario.sources[0]
    assert loose.query_prob == pytest.approx(1 / 20, rel=0.01)
    assert not any(loose.queries.chances[:16])
    assert loose.queries.chances[19] > 0.4


def test_the_short_keys_stay_where_they_are_true():
    changed = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        logs = Logs(rng.random(3000) < 0.8, rng.random(5000) < 0.1, chain(rng, 0.9, 0.6, 500))
        changed += fit(logs, laws="auto").scenario != fit(logs).scenario
    assert changed <= 2


def test_chances_are_found_again():
    rng = np.random.default_rng(1)
    truth = [0.8, 0.4, 0.05]
    gap = 0
    events = []
    for draw in rng.random(60_000):
        events.append(draw < truth[gap])
        gap = 0 if events[-1] else min(gap + 1, 2)
    assert fit(Logs(queries=events), laws="auto").scenario.sources[0].queries.chances == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("every", [1, 4])
def test_a_link_is_fitted_for_one_slot_however_rare_its_packets(every):
    packets = chain(np.random.default_rng(0), 0.95, 0.9, 10_000)[::every]
    scenario = fit(Logs(Log(packets, slot_seconds=15, packet_seconds=15 * every)), laws="auto").scenario
    link = scenario.sources[0].link
    assert link.stay_good == approx(0.95, abs=0.005)
    assert link.stay_bad == approx(0.9, abs=0.005)
    assert link.seen == "acks"
    assert scenario.slot_seconds == 15


def test_a_plain_fit_replaces_the_laws_of_its_base():
    source = fit(Logs([1, 0, 1, 1], queries=[1, 1, 0, 0, 1]), "polled").scenario.sources[0]
    assert source.queries is None
    assert source.query_stay_on == 0.5
    assert source.success_prob == 0.75


def always(scenario):
    return as_policy(lambda state: 2, scenario, takes="state")


def test_replay_counts_ages_past_the_cap():
    scenario = Scenario([Source("at_will")], max_age=5)
    [report] = replay(always(scenario), Logs([1] + [0] * 19, queries=[1] * 20)).sources
    assert report.uncapped_query_age == 9.5
    assert report.oldest_query_age == 19
    assert report.qaoi == approx((10 + 15 * 5) / 20)


def test_an_old_packet_keeps_its_uncapped_age():
    scenario = Scenario([Source("random_arrival")], max_age=3)
    logs = Logs([0] * 9 + [1] * 3, arrivals=[0, 0, 1] + [0] * 9, queries=[0] * 11 + [1])
    assert replay(as_policy(lambda state: 1, scenario, takes="state"), logs).sources[0].oldest_query_age == 9


@pytest.mark.parametrize("link", [None, {"stay_good": 0.9, "stay_bad": 0.9, "seen": "acks"}])
def test_a_link_that_moves_with_the_slots_holds_each_packets_outcome(link):
    scenario = Scenario([Source("at_will", link=link, query_stay_on=1, query_stay_off=0)])
    logs = Logs(Log([1, 0, 1], slot_seconds=1, packet_seconds=3), link_by_slot=link is None)
    result = replay(always(scenario), logs)
    assert result.slots == 9
    assert result.qaoi == approx(np.mean([0, 1, 1, 1, 2, 3, 4, 1, 1]))


def test_sources_that_share_a_log_of_polls_share_its_phase():
    polls = np.arange(600) % 6 == 4
    together = fit(Logs(queries=polls), "small", laws="auto").scenario
    assert [(source.queries.period, source.queries.phase) for source in together.sources] == [(6, 4), (6, 4)]
    assert (
        fit(Logs(queries=polls), Scenario([Source("at_will")]), laws="auto").scenario.sources[0].queries.phase is None
    )


@pytest.mark.parametrize(
    ("source", "logs", "message"),
    [
        (Source("tracked", process={"new_version": 0.3}), Logs(arrivals=[1, 0]), "stand in for a process"),
        (Source("at_will", link={"delay": [0.5]}), Logs([1, 0]), "has a delay"),
    ],
)
def test_no_log_drives_a_process_or_a_delay(source, logs, message):
    with pytest.raises(InputError, match=message):
        replay(as_policy("greedy", Scenario([source])), logs)

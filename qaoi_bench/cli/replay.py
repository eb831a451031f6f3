"""`qaoi replay`."""

import dataclasses
from argparse import Namespace
from typing import Any

import qaoi_gym
from qaoi_bench.cli.arguments import Commands, add_by_source, add_policies, add_simulation, command, load_scenario
from qaoi_bench.cli.logs import add_logs, listed, read
from qaoi_bench.cli.output import labelled, note, say, table, with_interval
from qaoi_bench.cli.tables import in_real_units, shown_age, source_table, usage_cells, usage_header, warn_of_cap
from qaoi_bench.files.records import to_json
from qaoi_bench.progress import report_slots
from qaoi_bench.scoring import scores as scoring
from qaoi_bench.scoring.policies import as_policy, quick_to_play, usual_policies
from qaoi_bench.sweeps.summary import percent
from qaoi_gym import Averages, Guard, InputError, Logs, Scenario

_INTERVALS = ("qaoi_ci", "transmissions_ci", "samples_ci", "own_usage_ci")


def add_commands(commands: Commands) -> None:
    parser = command(
        commands, "replay", replay, "qaoi replay mine.toml --deliveries link.csv --policy index --burst 10"
    )
    add_policies(parser, "every built-in one")
    add_simulation(parser, "slots to replay (default: the longest arrival or query log; shorter logs repeat)")
    add_by_source(parser)
    parser.add_argument(
        "--link-by-slot", action="store_true", help="move every link with the slots, as a link with memory does"
    )
    add_logs(parser)


def replay(arguments: Namespace) -> None:
    """Run policies on your own logs, beside what the model predicts."""
    scenario = load_scenario(arguments)
    logs = _checked(read(arguments, scenario), scenario, arguments.link_by_slot)
    slots = logs.slots_in(scenario) if arguments.slots is None else arguments.slots
    options: dict[str, Any] = {"slots": slots, "seed": arguments.seed, "progress": report_slots}
    header = [
        "policy",
        "on",
        scenario.objective_name,
        "uncapped age",
        *usage_header(scenario),
        "overshoot",
        "guard's cost",
    ]
    lines = [header]
    records = []
    played = {}

    def show(label: str, where: str, averages: Averages, **extra: float) -> dict[str, Any]:
        over = scoring.overshoot(averages, scenario)
        cost = [f"{value:+.2%}" for value in extra.values()] or [""]
        record = scoring.record(averages, arguments.by_source) | {"overshoot": over} | extra
        if where != "model":
            # Repeats share the one log, so their spread would claim more data than there was.
            record |= dict.fromkeys(_INTERVALS) | {"uncapped_age": _uncapped_age(averages)}
        qaoi = with_interval(averages.qaoi, record["qaoi_ci"])
        age = shown_age(record.get("uncapped_age"), scenario)
        lines.append([label, where, qaoi, age, *usage_cells(averages.usage, scenario), percent(over), *cost])
        return record

    for label, name in labelled(arguments.policy or usual_policies(scenario)).items():
        policy = quick_to_play(as_policy(name, scenario), scenario)
        guard = None if arguments.burst is None else Guard(policy, arguments.burst, scenario)
        predicted = scoring.evaluate(policy, scenario, seed=arguments.seed)
        free = qaoi_gym.replay(policy, logs, scenario, **options)
        played[label] = free
        record = {"policy": label, "predicted": show(label, "model", predicted), "replayed": show("", "logs", free)}
        if guard is not None:
            guarded = qaoi_gym.replay(guard, logs, scenario, **options)
            played[f"{label}, guarded"] = guarded
            record["guarded"] = show("", "logs, guarded", guarded, guard_cost=scoring.guard_cost(guarded, free))
        records.append(record)
    notes = _notes(logs, scenario, slots, list(played.values()))
    reports = {label: averages.sources for label, averages in played.items()}
    if arguments.json:
        head = {"slots": slots, "budgets": scenario.budgets, "burst": arguments.burst}
        say(to_json(head | {"policies": records, "notes": notes}))
    else:
        say(table([line[: -1 if arguments.burst is None else None] for line in lines]))
        if arguments.by_source:
            say(f"\n{source_table(reports, scenario)}")
        say(
            f"\nBudgets {scenario.budgets}; {slots:,} slots of logs. The uncapped age is the mean at a query."
            f"\nFigures on logs have no interval, since they rest on one record.{in_real_units(scenario)}"
        )
    for line in notes:
        (note if arguments.json else say)(f"Note: {line}.")
    warn_of_cap(reports, scenario)


def _checked(logs: Logs, scenario: Scenario, link_by_slot: bool) -> Logs:
    if logs.devices and len(logs.devices) != scenario.num_sources:
        raise InputError(
            f"the logs have {len(logs.devices)} devices, and the scenario {scenario.num_sources} sources; "
            "make it with qaoi fit --per-device from logs of the same devices"
        )
    if link_by_slot and not logs.deliveries:
        raise InputError("--link-by-slot needs a delivery log; give --deliveries, or leave it out")
    for _, log, _ in logs.assign(scenario):
        if scenario.slot_seconds is not None and log.slot_seconds not in (None, scenario.slot_seconds):
            note(f"warning: {log.name} is read in slots of {log.slot_seconds:g} s, against the scenario's slot_seconds")
        for warning in log.warnings:
            note(f"warning: {warning}")
    return dataclasses.replace(logs, link_by_slot=link_by_slot)


def _uncapped_age(averages: Averages) -> float | None:
    """The mean over the sources that were queried."""
    ages = [one.uncapped_query_age for one in averages.sources if one.uncapped_query_age is not None]
    return sum(ages) / len(ages) if ages else None


def _notes(logs: Logs, scenario: Scenario, slots: int, played: list[Averages]) -> list[str]:
    """Which logs looped, which were shared, and which were held between their packets."""
    notes = []
    for role, log, indices in logs.assign(scenario):
        by_packet = [i for i in indices if role == "deliveries" and not logs.moves_with_slots(scenario.sources[i])]
        sent = max(sum(one.sources[i].transmissions for i in by_packet if one.sources) for one in played)
        passes = max(slots * sent, slots / log.slots_a_packet if len(by_packet) < len(indices) else 0) / len(log)
        if passes > 1 + 1e-9:
            notes.append(
                f"the {role} log {log.name} looped: it starts again when it runs out, {passes:.3g} passes in all"
            )
        if len(indices) > 1:
            sources = listed(tuple(index + 1 for index in indices))
            notes.append(f"sources {sources} shared the {role} log {log.name}, so they were not independent")
        if len(by_packet) < len(indices) and log.slots_a_packet != 1:
            notes.append(f"each packet's outcome in {log.name} held for {log.slots_a_packet:.3g} slots")
        if log.devices:
            notes.append(f"the {len(log.devices):,} devices of {log.name} were played one after another")
    return notes

"""`qaoi export`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import qaoi_bench
from baselines.policies.index import IndexPolicy
from qaoi_bench.cli.arguments import Commands, burst, capped, command, count
from qaoi_bench.cli.output import note, say, table, with_interval
from qaoi_bench.cli.tables import in_real_units, usage_cells, usage_header, warn_of_cap
from qaoi_bench.device import figures, real_time
from qaoi_bench.device.result import Export
from qaoi_bench.files.records import to_json
from qaoi_bench.scoring import scores as scoring
from qaoi_gym import Averages, Guard, InputError, Scenario
from qaoi_gym.model.hidden_links import is_hidden
from qaoi_gym.support.storage import is_same_file

_OPTIONS = ("burst", "policy", "prefix", "max_flash", "ack_loss", "slip", "lead", "ppm", "resync")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "export", export, "qaoi export mine.toml --policy timer --out schedule.c")
    parser.add_argument("--policy", default="index", help="index, whittle, timer, or the file of one (default: index)")
    parser.add_argument(
        "--burst",
        type=burst,
        metavar="N[,N]",
        help="the guard holds every window to budget × length + N actions; two numbers set transmissions and samples "
        "apart. Only a timer can do without it",
    )
    parser.add_argument("--out", required=True, metavar="FILE.c", help="the C file; its header is written beside it")
    parser.add_argument("--prefix", default="qaoi", help="the start of every name in the header (default: qaoi)")
    parser.add_argument("--max-flash", type=count, metavar="BYTES", help="write the best schedule that fits in this")
    parser.add_argument("--ack-loss", type=float, metavar="P", help="also measure with this share of the acks lost")
    parser.add_argument(
        "--slip", type=int, default=0, metavar="N", help="time the timer for a clock that may be N slots off either way"
    )
    parser.add_argument(
        "--lead",
        type=float,
        metavar="SECONDS",
        help="what a send needs to reach the monitor, the poller's jitter included (default: one slot)",
    )
    parser.add_argument("--ppm", type=float, metavar="N", help="how far off the device's clock may run; needs --resync")
    parser.add_argument("--resync", type=float, metavar="SECONDS", help="the longest time between two time answers")


def export(arguments: Namespace) -> None:
    """Write a schedule as C99 for a device."""
    scenario = capped(Scenario.load(arguments.scenario), arguments)
    out = Path(arguments.out)
    for written in (out, out.parent / f"{out.stem}.h"):
        if any(is_same_file(given, written) for given in (arguments.scenario, arguments.policy)):
            raise InputError(f"{written} is an input; write the schedule to another file")
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    result = qaoi_bench.export(scenario, out, name=Path(arguments.scenario).name, **options)
    exported = result.index if isinstance(result.policy, Guard) else result.timer
    assert exported is not None
    note(f"wrote {result.source} and {result.header}")
    if arguments.json:
        say(to_json(_record(result, exported, arguments)))
    else:
        lines = [["policy", "QAoI", *usage_header(scenario)]]
        for label, one in _rows(result, arguments.ack_loss).items():
            lines.append([label, with_interval(one.qaoi, one.qaoi_ci), *usage_cells(one.usage, scenario)])
        parts = [_what_acks_buy(result, scenario), *_freshness(result, scenario), _sizes(result)]
        say(f"{table(lines)}\n\n" + "\n".join(parts) + in_real_units(scenario))
    if result.beats_a_plain_timer is False and real_time.polled_sources(scenario):
        advice = "shorten the lead with --lead, --ppm and --resync, and leave --slip out"
        note(f"warning: at a poll this schedule's data is no fresher than a plain timer's; {advice}")
    warn_of_cap({"the exported policy": exported.sources}, scenario)


def _record(result: Export, exported: Averages, arguments: Namespace) -> dict[str, Any]:
    record = {key: _as_json(value) for key, value in (vars(result) | {"policy": exported}).items()}
    if (ages := result.age_seconds) is None:
        return record
    for key, name in {"policy": result.kind, "timer": "timer", "index": "index"}.items():
        if name in ages:
            record[key]["age_seconds"] = ages[name]
    # Release 0.4 gave `untimed` as a list, and a command line that it took must still get that.
    if arguments.lead is not None or arguments.ppm is not None:
        record["untimed"] = {"age_seconds": ages["untimed"], "reasons": record["untimed"]}
    return record


def _freshness(result: Export, scenario: Scenario) -> list[str]:
    """Lines on the age in seconds, if the slot's length is known."""
    if (ages := result.age_seconds) is None:
        return []
    is_polled = bool(real_time.polled_sources(scenario))
    verdict = "" if result.beats_a_plain_timer else ", so this schedule is no better"
    lines = [
        f"The mean age at a {'poll' if is_polled else 'query'} is {ages[result.kind]:.4g} s. "
        f"With a plain timer that sends as often it is {ages['untimed']:.4g} s{verdict}."
    ]
    if is_polled:
        lines.append(f"The last slot before a poll starts {result.lead_seconds:g} s before it.")
    return lines


def _as_json(value: object) -> Any:
    if isinstance(value, Averages):
        return scoring.record(value)
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    return str(value) if isinstance(value, Path) else value


def _rows(result: Export, ack_loss: float | None) -> dict[str, Averages]:
    lost = {f"  with {ack_loss or 0:.0%} of acks lost": result.with_lost_acks}
    slipped = {
        f"  with its clock {abs(slots)} slot(s) {'late' if slots > 0 else 'early'}": averages
        for slots, averages in (result.slipped or {}).items()
    }
    if isinstance(result.policy, Guard) and isinstance(result.policy.policy, IndexPolicy):
        free = figures.measured(figures.on_device(result.policy.policy))
        rows = {"exported": result.index, **slipped, **lost, "  with no guard": free, "timer": result.timer}
    else:
        rows = {"exported": result.timer, **slipped, "index": result.index, **lost}
    return {label: averages for label, averages in rows.items() if averages is not None}


def _what_acks_buy(result: Export, scenario: Scenario) -> str:
    text = f"The exported schedule is the {'index policy' if isinstance(result.policy, Guard) else 'timer'}."
    if any(map(is_hidden, scenario.sources)):
        text += " Figures are on the true links, which forget nothing."
    text += "".join(f"\n{reason[0].upper()}{reason[1:]}." for reason in result.untimed)
    if not result.slipped:
        text += "\nIt is timed to no polls, so a slip of the device's clock costs nothing."
    if result.index is None or result.timer is None:
        return text
    if result.acks_a_day is None:
        acks = f"{1000 * result.index.transmissions:,.1f} acks in 1,000 slots (set slot_seconds for acks a day)"
    else:
        decimals = 0 if result.acks_a_day >= 10 else 1
        acks = f"{result.acks_a_day:,.{decimals}f} acks a day"
    change = scoring.guard_cost(result.timer_without_slip or result.timer, result.index)
    difference = f"{abs(change):.1%} {'higher' if change >= 0 else 'lower'}"
    seen = ["the queries"] if result.untimed else []
    if any(source.has_arrivals for source in scenario.sources):
        seen.append("the arrivals")
    other_causes = f" Part of that is not the acks: the index policy also sees {' and '.join(seen)}." if seen else ""
    text += f"\nThe index policy needs {acks}. The timer needs none, and its QAoI is {difference}"
    if result.timer_without_slip is None:
        return f"{text}.{other_causes}"
    margin = scoring.guard_cost(result.timer, result.timer_without_slip)
    return f"{text} with no slip.{other_causes} The margin for a slip adds {margin:.1%} to that."


def _sizes(result: Export) -> str:
    lines = [
        f"Flash: about {result.flash_bytes:,} bytes, of which {result.table_bytes:,} are tables. "
        f"RAM: {result.total_ram_bytes:,} bytes with the stack, of which {result.ram_bytes:,} are kept through sleep.",
        f"The device reports, with sources from 0: {'; '.join(result.needs) or 'nothing'}.",
    ]
    if isinstance(result.policy, Guard) or result.cost:
        lines.insert(
            0, f"Against the full index policy, this size costs {result.cost:+.2%} ±{result.cost_ci:.2%} of QAoI."
        )
    return "\n".join(lines)

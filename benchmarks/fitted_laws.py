"""What fitted laws gain over the plain fit, on the last 30% of a log when both are fitted on the first 70%.

python -m benchmarks.fitted_laws [ROLE=FILE[,SLOT_SECONDS] ...]
"""

import argparse

import numpy as np

import baselines
import qaoi_gym
from qaoi_gym import Guard, Logs, Scenario, Source

FITTED_SHARE = 0.7
BURST = 10
SLOTS = 100_000


def made_up() -> list[tuple[str, str, np.ndarray]]:
    rng = np.random.default_rng(0)
    spells = np.column_stack([rng.geometric(0.05, 1000), rng.geometric(0.1, 1000)]).ravel()
    return [
        ("made up, polled every 10 slots", "queries", np.arange(30_000) % 10 == 0),
        ("made up, fades of 10 slots", "deliveries", np.repeat(np.arange(len(spells)) % 2 == 0, spells)),
    ]


def row(name: str, role: str, events: np.ndarray) -> str:
    base = Scenario([Source("random_arrival" if role == "arrivals" else "at_will")], 60, 0.99999, 0.1, 0.1)
    early, late = np.split(events, [round(FITTED_SHARE * len(events))])
    held_out = Logs(**{role: late}, link_by_slot=role == "deliveries")  # type: ignore[arg-type]
    cells = []
    figures = []
    for laws in ("plain", "auto"):
        fitted = qaoi_gym.fit(Logs(**{role: early}), base, laws=laws)  # type: ignore[arg-type]
        policy = baselines.solve_exact(fitted.scenario).policy
        free, guarded = (qaoi_gym.replay(one, held_out, slots=SLOTS) for one in (policy, Guard(policy, BURST)))
        cells.append(f"{guarded.qaoi:.3f} ({free.transmissions:.3f})")
        figures.append(guarded.qaoi)
    law = next(one.law for one in fitted.evidence if one.chosen)
    return f"| {name} | {law} | {' | '.join(cells)} | {1 - figures[1] / figures[0]:.1%} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitted_laws", description=__doc__)
    parser.add_argument("logs", nargs="*", metavar="ROLE=FILE[,SLOT_SECONDS]")
    cases = made_up()
    for entry in parser.parse_args().logs:
        role, _, rest = entry.partition("=")
        path, _, slot = rest.partition(",")
        log = getattr(qaoi_gym.read_logs(**{role: path}, slot=float(slot or 1)), role)[None]
        cases.append((path, role, log.events))
    print("| Log | Law chosen | Plain fit | Fitted law | Gain |\n|---|---|---|---|---|")
    for case in cases:
        print(row(*case), flush=True)


if __name__ == "__main__":
    main()

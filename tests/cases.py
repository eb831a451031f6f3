"""Scenarios and environments that several test modules use."""

import gymnasium as gym
import numpy as np

from baselines import state_count
from qaoi_gym import Chain, Scenario, Source

DEFAULT = Scenario.load("default")
SMALL = Scenario.load("small")
SMALL_TIGHT = SMALL.replace(sampling_budget=0.1)
SHORT_SIGHTED = DEFAULT.replace(max_age=4, discount=0.9, transmission_budget=0.3, sampling_budget=0.1)
THREE = Scenario(
    [
        Source("random_arrival", arrival_rate=0.4, success_prob=0.9, weight=2.0),
        Source("at_will", success_prob=0.6),
        Source("at_will", query_stay_on=0.9, query_stay_off=0.8),
    ],
    max_age=6,
    transmission_budget=0.7,
    sampling_budget=0.2,
)


def awkward_scenario(seed):
    """A small scenario that leans on the ends of every range."""
    rng = np.random.default_rng(seed)

    def pick(*values):
        return float(rng.choice([*values, *rng.uniform(0.05, 0.95, 2).round(3)]))

    sources = []
    for _ in range(count := rng.choice([1, 2, 2, 2, 3])):
        queries = [(1, 0), (0, 0), (0, 1), (0.9999, 0.9999), (pick(0, 1), pick(0)), (pick(), pick())][rng.integers(6)]
        shared = {"success_prob": pick(0, 1, 1, 0.99999), "weight": rng.choice([1, 1, 0, 2.5])}
        shared |= {"query_stay_on": queries[0], "query_stay_off": queries[1]}
        at_will = rng.random() < 0.5
        sources.append(
            Source("at_will", **shared) if at_will else Source("random_arrival", pick(0, 1, 0.001), **shared)
        )
    return Scenario(
        sources,
        max_age=int(rng.integers(1, {1: 12, 2: 4, 3: 2}[count] + 1)) if count < 3 else 1,
        discount=float(rng.choice([0.1, 0.9, 0.999, 0.99999, 0.999999])),
        transmission_budget=pick(0, 1e-7, 1, 0.5),
        sampling_budget=pick(0, 1e-7, 1, 0.1),
    )


class Menu(gym.Env):
    """Action a pays a / 3 + 1 / 3 for a < 3 and uses resource a; action 3 does nothing. Episodes end by chance.

    With budgets (0.5, 0.3, 0.2) or tighter the best mix spends every budget, since each action beats doing nothing.
    """

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward = (1 + action) / 3 if action < 3 else 0.0
        return np.zeros(1, np.float32), reward, self.np_random.random() < 0.1, False, {"costs": np.eye(4)[action, :3]}


def harq(*attempts):
    """The chance of success after each number of failed sends of the buffered packet."""
    count = len(attempts)
    lost = [min(failures + 1, count - 1) for failures in range(count)]
    return Chain(attempts, on_lost=lost, on_delivered=[0] * count, on_new_packet=[0] * count)


def laws_scenario(seed, most_states=700):
    """A small scenario with any mix of laws, own budgets and channels, leaning on their awkward ends."""
    rng = np.random.default_rng([seed, 1])
    while True:
        count = int(rng.choice([1, 1, 2, 2, 2, 3]))
        max_age = int(rng.integers(1, {1: 8, 2: 3, 3: 1}[count] + 1))
        channels = int(rng.choice([1, 1, min(count, 3)]))
        period = int(rng.integers(1, 5))
        scenario = Scenario(
            [_laws_source(rng, max_age, period) for _ in range(count)],
            max_age=max_age,
            discount=float(rng.choice([0.5, 0.9, 0.999, 0.99999])),
            transmission_budget=channels * _pick(rng, 0, 1, 1, 0.5),
            sampling_budget=channels * _pick(rng, 0, 1, 1, 0.1),
            channels=channels,
        )
        if state_count(scenario) <= most_states:
            return scenario


def _pick(rng, *values):
    return float(rng.choice([*values, *rng.uniform(0.05, 0.95, 2).round(3)]))


def _laws_source(rng, max_age, period):
    def chance():
        return _pick(rng, 0, 1)

    def one_of(*options):
        return options[rng.integers(len(options))]

    stay_good, stay_bad = one_of((0, 0), (0.9999, 0.999), (1, 0.5), (chance(), _pick(rng, 0)), (_pick(rng), _pick(rng)))
    fading = {"stay_good": stay_good, "stay_bad": stay_bad}
    own_chain = Chain([chance(), chance()], *rng.dirichlet([0.5, 0.5], (3, 2)), on_new_packet=rng.integers(2, size=2))
    laws = {
        "queries": one_of({"period": period}, {"period": period}, {"chances": [chance(), chance(), _pick(rng, 1)]}),
        "link": one_of(
            fading | {"seen": "state", "success_good": chance(), "success_bad": chance()},
            fading | {"seen": "acks", "memory": int(rng.integers(1, 3))},
            one_of(harq(chance(), chance()), own_chain),
        ),
        "battery": {"capacity": int(rng.integers(1, 3)), "harvest_rate": chance()},
        "penalty": one_of({"power": one_of(0.5, 2)}, {"above": int(rng.integers(3))}, {"table": rng.random(4)}),
        "duty_cycle": chance(),
        "arrivals": one_of({"period": min(period, max_age + 1)}, {"chances": [chance(), chance()]}),
    }
    kind = one_of("at_will", "random_arrival")
    chosen = {key: law for key, law in laws.items() if rng.random() < 0.4 and (key, kind) != ("arrivals", "at_will")}
    if rng.random() < 0.3:
        chosen |= {"deadline": int(rng.integers(max_age)), "late_share": _pick(rng, 0, 1, 0.9, 0.7)}
    return Source(kind, weight=one_of(1, 1, 0, 2.5), **chosen)


def processes_scenario(seed, most_states=400):
    """A `laws_scenario` in which each source is tracked, has a delay, or is polled with a phase, or two of those."""
    rng = np.random.default_rng([seed, 3])
    while True:
        base = laws_scenario(int(rng.integers(1 << 30)), most_states)
        scenario = base.replace(sources=[_processes_source(rng, source, base.max_age) for source in base.sources])
        if state_count(scenario) <= most_states:
            return scenario


def _processes_source(rng, source, max_age):
    def chance():
        return _pick(rng, 0, 1, 1e-6)

    def one_of(*options):
        return options[rng.integers(len(options))]

    own_process = Chain([], *rng.dirichlet([0.5] * 3, (3, 3)), ages=rng.integers(max_age + 1, size=3))
    process = one_of({"new_version": chance()}, {"values": one_of(2, 3, 1000), "stay": chance()}, own_process)
    delay = [*(chance() for _ in range(rng.integers(3))), _pick(rng, 1, 1e-3)]
    period = int(rng.integers(1, 5))
    tracked = {"kind": "tracked", "process": process}
    delayed = {"kind": "at_will", "link": {"delay": delay}}
    polled = {"queries": {"period": period, "phase": int(rng.integers(period))}}
    laws = one_of(tracked, delayed, polled, tracked | polled, delayed | polled)
    kept = ("queries", "link", "battery", "penalty", "duty_cycle", "deadline", "late_share", "weight")
    return Source(**{"kind": source.kind} | {key: getattr(source, key) for key in kept} | laws)


def periodic_pair(seed):
    """Periodic arrivals beside polls with a phase. Each offset between the two clocks is a closed class of states."""
    rng = np.random.default_rng([seed, 4])
    period = int(rng.integers(2, 5))
    polls = int(rng.integers(2, 5))
    polled = {"queries": {"period": polls, "phase": int(rng.integers(polls))}}
    sources = [
        Source("random_arrival", arrivals={"period": period}, weight=rng.choice([1, 5, 1e6])),
        Source("at_will", success_prob=rng.choice([0.8, 1]), **polled),
    ]
    discount = rng.choice([0.999, 0.99999, 0.99999])
    return Scenario(sources, max_age=3, discount=discount, sampling_budget=rng.choice([0.1, 0.3, 1e-4]))


MIXED = Scenario(
    [
        Source("at_will", queries={"period": 3}, link=harq(0.4, 0.9), duty_cycle=0.3, penalty={"power": 2}),
        Source("random_arrival", battery={"capacity": 2, "harvest_rate": 0.6}, deadline=2, late_share=0.6),
    ],
    max_age=4,
    discount=0.99,
    transmission_budget=0.7,
    sampling_budget=0.2,
)
CHANNELS = THREE.replace(max_age=3, discount=0.99, channels=2, transmission_budget=1.6, sampling_budget=0.7)


def extreme_scenario(seed, most_states=2500):
    """Weights 1e9 apart, steep penalties, chances of 1e-6 and tiny budgets. Every penalty rises with the age."""
    rng = np.random.default_rng([seed, 2])

    def one_of(*options):
        return options[rng.integers(len(options))]

    def chance():
        return one_of(1e-6, 1 - 1e-6, 1, 0.9, *rng.uniform(0.1, 0.95, 2).round(2))

    def source():
        steep = {"table": one_of(1.44, 3.0, 10.0) ** np.arange(60)}
        penalty = one_of(None, {"power": one_of(0.5, 4, 10)}, steep, steep, {"above": int(rng.integers(1, max_age))})
        flags = one_of((1, 0), (1, 0), (chance(), min(chance(), 1 - 1e-6)))
        queries = one_of(
            *[dict(zip(("query_stay_on", "query_stay_off"), flags, strict=True))] * 3, {"queries": {"period": 3}}
        )
        fading = {"stay_good": chance(), "stay_bad": one_of(1e-6, 0.3, 0.9), "seen": "state"}
        link = one_of(*[{"success_prob": chance()}] * 4, {"link": fading}, {"link": harq(chance(), chance())})
        late = {"deadline": int(rng.integers(1, max_age)), "late_share": one_of(1e-6, 0.01, 0.5)}
        own = one_of(*[{}] * 6, late, {"duty_cycle": chance()}, {"battery": {"capacity": 1, "harvest_rate": chance()}})
        kind = one_of({"kind": "at_will"}, {"kind": "at_will"}, {"kind": "random_arrival", "arrival_rate": chance()})
        return Source(**kind, weight=one_of(1, 1, 1e-4, 1e5), penalty=penalty, **queries, **link, **own)

    while True:
        count = one_of(1, 1, 2)
        max_age = int(rng.integers(2, {1: 50, 2: 7}[count]))
        budgets = [one_of(1, 1, 1e-9, 1e-4, 0.5, *rng.uniform(0.1, 0.9, 2).round(2)) for _ in range(2)]
        scenario = Scenario([source() for _ in range(count)], max_age, one_of(0.5, 0.99, 0.99999, 0.99999), *budgets)
        if state_count(scenario) <= most_states:
            return scenario


def levels_scenario(seed, most_states=300):
    """Any laws, with levels whose uses lie up to a million apart, and budgets down to 0."""
    rng = np.random.default_rng([seed, 5])
    base = (laws_scenario, processes_scenario)[seed % 2](seed, most_states)
    scales = {"energy": float(rng.choice([1, 1e-3, 1e6])), "airtime": 1.0}

    def uses():
        return {name: scale * _pick(rng, 0, 1, 3, 1e-6) for name, scale in scales.items() if rng.random() < 0.7}

    def level(source):
        keys = ["success_prob"] if source.link is None else []
        keys += ["success_good", "success_bad"] if getattr(source.link, "seen", "") == "state" else []
        charge = int(rng.integers(1, getattr(source.battery, "capacity", 1) + 1))
        return {key: _pick(rng, 0, 1) for key in keys if rng.random() < 0.8} | {"uses": uses(), "charge": charge}

    sources = [
        source.replace(
            levels=[level(source) for _ in range(rng.integers(1, 3 if base.channels > 1 else 4))],
            sample_uses=None if source.has_arrivals else uses(),
        )
        for source in base.sources
    ]
    return base.replace(
        sources=sources, resources={name: scale * _pick(rng, 0, 1, 0.1) for name, scale in scales.items()}
    )


def custom_source(rng):
    """With one state or several recurrent classes, periodic or not, and with costs of both signs and any size."""
    states = int(rng.choice([1, 2, 3, 4, 6]))
    actions = int(rng.choice([1, 2, 2, 2, 3]))

    def matrix():
        forms = np.eye(states), np.roll(np.eye(states), 1, 1), np.eye(states)[rng.integers(states, size=states)]
        return (*forms, rng.dirichlet(np.ones(states), states), rng.dirichlet(np.ones(states), states))[rng.integers(5)]

    def table(*values):
        return rng.choice(values, (actions, states))

    uses = {name: table(0, 0.5, 2) for name in ("energy", "samples") if rng.random() < 0.5}
    for amounts in uses.values():
        amounts[0] *= rng.random() < 0.3
    return Source(
        "custom",
        moves=[matrix() for _ in range(actions)],
        costs=rng.choice([1, 1, 1e-6, 1e6]) * table(-1, 0, 1, *rng.normal(size=3).round(2)),
        uses=uses,
        allowed=table(0, 1, 1, 1) | (np.arange(actions) == 0)[:, None],
        start=rng.dirichlet(np.ones(states)) if rng.random() < 0.5 else int(rng.integers(states)),
        duty_cycle=_pick(rng, 0) if rng.random() < 0.2 else None,
    )


def custom_scenario(seed, most_states=300):
    """Custom sources, alone or beside another kind. Resting may break a budget."""
    rng = np.random.default_rng([seed, 6])
    while True:
        sources = [custom_source(rng) for _ in range(rng.integers(1, 3))]
        sources += [[], [], sources[:1], [_laws_source(rng, 2, 2)]][rng.integers(4)]
        channels = int(rng.integers(1, len(sources) + 1))
        budgets = channels * _pick(rng, 0, 1, 1), channels * _pick(rng, 0, 1, 1)
        discount = float(rng.choice([0.5, 0.9, 0.999, 0.99999]))
        resources = {"energy": _pick(rng, 0, 1, 3)}
        scenario = Scenario(sources[::-1], 2, discount, *budgets, channels, resources=resources)
        if state_count(scenario) <= most_states:
            return scenario


def _awkward_source(rng, is_alone):
    """A `custom_source` with a rare large reward, a forbidden action that would cost least, or a forbidden rest."""
    source = custom_source(rng)
    actions, states = np.shape(source.costs)
    costs = np.array(source.costs)
    allowed = np.ones((actions, states), dtype=int) if source.allowed is None else np.array(source.allowed)
    match rng.integers(4):
        case 0:
            reward = float(rng.choice([1e5, 1e7, 1e9]))
            moves = np.pad(source.moves.matrix.toarray().reshape(actions, states, states), ((0, 0), (0, 1), (0, 1)))
            moves[:, states, 0] = 1
            moves[:, :states] *= 1 - 1 / reward
            moves[:, :states, states] = 1 / reward
            costs = np.column_stack([costs / (np.abs(costs).max() or 1), np.full(actions, -reward)])
            return Source("custom", moves=moves, costs=costs)
        case 1:
            return source.replace(costs=np.where(allowed, costs, -1e9))
        case 2 if is_alone:
            allowed[0] = ~allowed[1:].any(axis=0) | (rng.random(states) < 0.5)
            return source.replace(allowed=allowed)
    return source


def awkward_custom_scenario(seed, most_states=120):
    """Sources of `_awkward_source`, under a budget of energy that may be 0, or just what resting uses."""
    rng = np.random.default_rng([seed, 7])
    while True:
        count = int(rng.integers(1, 3))
        sources = [_awkward_source(rng, count == 1) for _ in range(count)]
        resting = float(rng.choice([0.1, 0.5]))
        if is_exact := rng.random() < 0.4:
            shape = np.shape(sources[0].costs)
            uses = np.vstack([np.full(shape[1], resting), rng.choice([0, resting, 2], shape)[1:]])
            sources = [sources[0].replace(uses={"energy": uses}), *(other.replace(uses=None) for other in sources[1:])]
        scenario = Scenario.custom(
            sources,
            channels=int(rng.integers(1, count + 1)),
            discount=float(rng.choice([0.5, 0.9, 0.999, 0.99999])),
            transmission_budget=_pick(rng, 1, 1),
            resources={"energy": resting if is_exact else _pick(rng, 0, 0, 3)},
        )
        if state_count(scenario) <= most_states:
            return scenario


def slot_limits_scenario(seed, most_states=150):
    """Two or three sources under `exactly`, capacities, or a negative budget."""
    rng = np.random.default_rng([seed, 8])
    kind = ("exactly", "capacities", "at least")[seed % 3]
    amounts = (-1, -0.5, 0, 1) if kind == "at least" else (0, 0.1, 0.2, 0.3)

    def source():
        if rng.random() < 0.25:
            levels = [{"success_prob": chance, "uses": {"effort": float(rng.choice(amounts))}} for chance in (0.5, 0.9)]
            return Source("random_arrival", levels=levels)
        states = int(rng.integers(1, 4))
        actions = int(rng.integers(2, 4))
        allowed = rng.random((actions, states)) < 0.8
        allowed[: 2 if kind == "exactly" else 1] = True
        return Source(
            "custom",
            moves=rng.dirichlet(np.ones(states), (actions, states)),
            costs=rng.choice([1, 1e-4, 1e4], p=[0.8, 0.1, 0.1]) * rng.normal(size=(actions, states)).round(2),
            uses={"effort": [0, *rng.choice(amounts, actions - 1)]},
            allowed=allowed,
        )

    while True:
        sources = [source() for _ in range(rng.integers(1, 4))]
        sources += sources[: rng.integers(2)]
        keys = {
            "exactly": {"exactly": True, "resources": {"effort": _pick(rng, 3, 3)}},
            "capacities": {"capacities": {"effort": float(rng.choice([0, 0.2, 0.3, 0.4]))}},
            "at least": {"resources": {"effort": -_pick(rng, 0, 0.5, 1)}},
        }[kind]
        if kind == "capacities" and rng.random() < 0.4:
            keys["resources"] = {"effort": _pick(rng) / 3}
        channels = int(rng.integers(1, len(sources) + 1))
        scenario = Scenario.custom(
            sources, max_age=1, channels=channels, discount=float(rng.choice([0.6, 0.9, 0.999])), **keys
        )
        if state_count(scenario) <= most_states:
            return scenario

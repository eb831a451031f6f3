"""Scenarios with tracked sources, delays and phases, and their optimum, plain bound and bound on the clock.

The figures come from column generation with sparse LU on a literal statement of the slot.
"""

OPTIMA = {
    "version-one": (
        {
            "max_age": 40,
            "transmission_budget": 0.1,
            "sampling_budget": 0.1,
            "sources": [{"kind": "tracked", "process": {"new_version": 0.3}, "query_stay_on": 1, "query_stay_off": 0}],
        },
        1.71485146,
        1.71485146,
        None,
    ),
    "version-two": (
        {
            "max_age": 12,
            "transmission_budget": 0.4,
            "sampling_budget": 0.4,
            "sources": [
                {"kind": "tracked", "process": {"new_version": 0.3}, "queries": {"period": 4}},
                {"kind": "tracked", "process": {"new_version": 0.7}, "success_prob": 0.5},
            ],
        },
        2.13634732,
        2.11727606,
        None,
    ),
    "incorrect-one": (
        {
            "max_age": 100,
            "transmission_budget": 0.1,
            "sampling_budget": 0.1,
            "sources": [
                {"kind": "tracked", "process": {"values": 8, "stay": 0.6}, "query_stay_on": 1, "query_stay_off": 0}
            ],
        },
        4.58000656,
        4.58000656,
        None,
    ),
    "incorrect-beside-ages": (
        {
            "max_age": 8,
            "transmission_budget": 0.5,
            "sampling_budget": 0.2,
            "sources": [
                {"kind": "tracked", "process": {"values": 3, "stay": 0.85}, "weight": 3},
                {"kind": "random_arrival"},
            ],
        },
        2.40582079,
        2.30271309,
        None,
    ),
    "incorrect-with-laws": (
        {
            "max_age": 14,
            "transmission_budget": 0.4,
            "sampling_budget": 0.3,
            "sources": [
                {
                    "kind": "tracked",
                    "process": {"values": 4, "stay": 0.8},
                    "battery": {"capacity": 2, "harvest_rate": 0.25},
                    "deadline": 3,
                    "late_share": 0.12,
                    "link": {"stay_good": 0.9, "stay_bad": 0.7, "seen": "state"},
                }
            ],
        },
        0.720358824,
        0.720358824,
        None,
    ),
    "own-process": (
        {
            "max_age": 6,
            "transmission_budget": 0.15,
            "sampling_budget": 0.15,
            "sources": [
                {
                    "kind": "tracked",
                    "process": {
                        "ages": [0, 1, 6, 0],
                        "on_idle": [
                            [0.95, 0.0, 0.05, 0.0],
                            [0.0, 0.95, 0.0, 0.05],
                            [0.2, 0.0, 0.8, 0.0],
                            [0.0, 0.2, 0.0, 0.8],
                        ],
                        "on_delivered": [
                            [0.95, 0.0, 0.05, 0.0],
                            [0.95, 0.0, 0.05, 0.0],
                            [0.0, 0.2, 0.0, 0.8],
                            [0.0, 0.2, 0.0, 0.8],
                        ],
                    },
                    "query_stay_on": 1,
                    "query_stay_off": 0,
                },
                {"kind": "tracked", "process": {"values": 2, "stay": 0.9}, "penalty": {"above": 0}},
            ],
        },
        0.5422144,
        0.5422144,
        None,
    ),
    "delay-wait-pays": (
        {
            "max_age": 40,
            "transmission_budget": 1,
            "sampling_budget": 1,
            "sources": [
                {
                    "kind": "at_will",
                    "link": {"delay": [0.8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]},
                    "query_stay_on": 1,
                    "query_stay_off": 0,
                }
            ],
        },
        7.94219196,
        7.94219196,
        None,
    ),
    "delay-polled": (
        {
            "max_age": 30,
            "transmission_budget": 0.12,
            "sampling_budget": 0.12,
            "sources": [{"kind": "at_will", "link": {"delay": [0, 0.5, 0.3]}, "queries": {"period": 8}}],
        },
        0.787245636,
        0.787245636,
        None,
    ),
    "delay-two": (
        {
            "max_age": 7,
            "transmission_budget": 0.4,
            "sampling_budget": 0.25,
            "sources": [{"kind": "at_will", "link": {"delay": [0.2, 0.5, 1]}}, {"kind": "random_arrival"}],
        },
        5.26832851,
        5.26299069,
        None,
    ),
    "one-poller": (
        {
            "max_age": 9,
            "transmission_budget": 1,
            "sampling_budget": 1,
            "sources": [
                {"kind": "at_will", "queries": {"period": 4, "phase": 0}, "success_prob": 0.7},
                {"kind": "at_will", "queries": {"period": 4, "phase": 0}, "success_prob": 0.9, "weight": 2},
            ],
        },
        1.29088444,
        0.969554916,
        1.26399836,
    ),
    "staggered-polls": (
        {
            "max_age": 9,
            "transmission_budget": 0.5,
            "sampling_budget": 0.3,
            "sources": [
                {"kind": "at_will", "queries": {"period": 4, "phase": 1}, "success_prob": 0.7},
                {"kind": "random_arrival", "queries": {"period": 4, "phase": 3}},
            ],
        },
        1.23653075,
        1.23653075,
        1.23653075,
    ),
    "one-poller-crowd": (
        {
            "max_age": 30,
            "transmission_budget": 0.9,
            "sampling_budget": 0.9,
            "sources": [
                {
                    "kind": "at_will",
                    "queries": {"period": 10, "phase": 0},
                    "success_prob": 0.9,
                    "weight": 1,
                    "count": 2,
                },
                {
                    "kind": "at_will",
                    "queries": {"period": 10, "phase": 0},
                    "success_prob": 0.6,
                    "weight": 1,
                    "count": 2,
                },
                {
                    "kind": "at_will",
                    "queries": {"period": 10, "phase": 0},
                    "success_prob": 0.9,
                    "weight": 3,
                    "count": 2,
                },
                {
                    "kind": "at_will",
                    "queries": {"period": 10, "phase": 0},
                    "success_prob": 0.6,
                    "weight": 3,
                    "count": 2,
                },
            ],
        },
        None,
        4.77603502,
        8.16950263,
    ),
}

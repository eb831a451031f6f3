"""The peer of the exact solver: the model checker Storm, asked for the constrained long-run average."""

import tempfile
from pathlib import Path

from qaoi_gym import Scenario


def prism_model(scenario: Scenario) -> str:
    """The scenario in the PRISM language: a query module and an age module for each source, moving together."""
    lines = ["mdp", f"const int N = {scenario.max_age};"]
    labels = [f"a{n}" for n in range(scenario.num_actions)]
    for i, (source, first) in enumerate(zip(scenario.sources, scenario.action_layout.first, strict=True)):
        lines += [f"module query{i}", f"q{i} : [0..1] init 0;"]
        for label in labels:
            for flag, on in enumerate(source.flag_chances):
                lines.append(f"[{label}] q{i}={flag} -> {on:.9f}:(q{i}'=1) + {1 - on:.9f}:(q{i}'=0);")
        lines += ["endmodule", f"module ages{i}", f"b{i} : [0..N] init 0;", f"m{i} : [0..N] init 0;"]
        for action, label in enumerate(labels):
            sent = "0" if source.at_will and action == first + 1 else f"b{i}"
            success = source.success_prob * (0 <= action - first <= source.at_will)
            rate = source.arrival_rate or 0.0
            outcomes = [
                f"{link * arrival:.9f}:(b{i}'={buffer})&(m{i}'=min({monitor}+1,N))"
                for link, monitor in ((success, sent), (1 - success, f"m{i}"))
                for arrival, buffer in ((rate, "0"), (1 - rate, f"min({sent}+1,N)"))
                if link * arrival > 0
            ]
            lines.append(f"[{label}] true -> {' + '.join(outcomes)};")
        lines.append("endmodule")
    qaoi = " + ".join(f"{source.weight}*q{i}*m{i}" for i, source in enumerate(scenario.sources))
    lines += ['rewards "qaoi"', f"true : {qaoi};", "endrewards", 'rewards "sent"']
    return "\n".join([*lines, *(f"[{label}] true : 1;" for label in labels[1:]), "endrewards"])


def storm_optimum(scenario: Scenario) -> float:
    """For a scenario with no sampling budget. Storm answers wrongly when it is given a second budget that is slack."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(prism_model(scenario))
        program = stormpy.parse_prism_program(str(path))
    query = f'multi(R{{"qaoi"}}min=? [LRA], R{{"sent"}}<={scenario.transmission_budget} [LRA])'
    properties = stormpy.parse_properties(query, program)
    model = stormpy.build_model(program, properties)
    return float(stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0]))

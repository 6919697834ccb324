"""Generated circuits with generated rules, on both backends, against a literal simulation."""

import dataclasses
import math
import random

import numpy as np
import pytest
import torch
from hypothesis import Phase, example, given, settings, strategies as draw

from spiketorch.circuits import Circuit, Connection, Input, Plasticity, Poisson, Population, Uniform
from tests.circuits.literal import Literal
from tests.circuits.parts import Leaky

RUNS = 2
STEPS = 50
DT = 0.5
TRACES = ("x", "y", "z")


def generated_rule(rng, has_teacher, has_post_v):
    """Each new value has few terms, so that traces with each of the homes come up."""
    events = [each for each in ("on_pre", "on_post", "on_tick") if rng.random() < 0.75] + ["on_teacher"] * has_teacher
    methods = {}
    for event in events or ["on_pre"]:
        names = [
            "w",
            *TRACES,
            *["post_v"] * has_post_v,
            *{"on_teacher": ["signal"], "on_tick": ["total"]}.get(event, []),
        ]
        changed = [name for name, chance in (("w", 0.8), ("send", 0.4 * (event == "on_pre"))) if rng.random() < chance]
        changed += [name for name in TRACES if rng.random() < 0.3]
        terms = []
        for name in changed:
            first, second = rng.choices([*names, "0.7", "0.7"], k=2)
            old = "w" if name == "send" else name
            forms = [
                f"{old} + self.gain * {first} / (1 + abs({first} * {second}))",
                f"{old} - self.gain * {first} / (1 + abs({first}))",
            ]
            terms.append(f"{name!r}: {rng.choice(forms + [f'{old} + 1', '0.5'] * (name in TRACES))}")
        exec(f"def {event}(self, {', '.join(names)}): return {{{', '.join(terms)}}}", {}, methods)
    taus = {name: rng.choice([math.inf, 0.3, 4.0, 20.0]) for name in TRACES}
    methods["traces"] = lambda self: {name: tau * self.slowness for name, tau in taus.items()}
    fields = [("gain", float), ("slowness", float), ("period", float)]
    cls = dataclasses.make_dataclass("Generated", fields, bases=(Plasticity,), namespace=methods, frozen=True)
    return [cls(gain=rng.uniform(0.01, 0.1), slowness=1 + run, period=DT * rng.randint(1, 6)) for run in range(RUNS)]


def generated_connection(rng, populations, pre, post):
    sources = populations[pre].size
    targets = populations[post].size
    shortest = DT * (list(populations).index(pre) >= list(populations).index(post))
    numbers = np.random.default_rng(rng.randrange(2**32))
    delays = [
        None,
        shortest,
        [shortest + 2 * DT, shortest, shortest + 7 * DT],
        Uniform(shortest, 4 * DT),
        shortest + DT * numbers.integers(0, 3, (RUNS, sources, targets)),
    ]
    pairs = [{}, {}, {"probability": 0.4}, {"in_degree": 1}, {"out_degree": 1}, {"autapses": False}]
    pairs += [{"mask": numbers.random((sources, targets)) < 0.5}]
    teacher = rng.choice([None, "dopamine", post])
    is_plastic = rng.random() < 0.85
    return Connection(
        pre,
        post,
        weight=rng.choice([0.3, Uniform(0, 0.6)]),
        delay=rng.choice(delays),
        into=rng.choice(["drive", "drive", "other"]),
        bounds=rng.choice([None, (0, 0.6)]),
        rule=generated_rule(rng, teacher is not None, isinstance(populations[post], Population))
        if is_plastic
        else None,
        teacher=teacher if is_plastic else None,
        **rng.choice(pairs),
    )


def generated_circuit(rng):
    parts = [
        ("given", Input(rng.choice([1, 4]))),
        ("noise", Poisson(rng.choice([3, 18]), 300)),
        ("dopamine", Input(1)),
        ("first", Population(rng.choice([1, 5, 19]), Leaky(), bias=0.15)),
        ("second", Population(3, Leaky(decay=0.8, is_graded=True), bias=0.25)),
    ]
    rng.shuffle(parts)
    populations = dict(parts)
    ends = [
        ("noise", "first"),
        ("second", "second"),
        (rng.choice(["given", "first"]), rng.choice(["given", "first", "second"])),
    ]
    return Circuit(
        populations, {f"c{index}": generated_connection(rng, populations, *each) for index, each in enumerate(ends)}, DT
    )


def as_grid(activity, name, circuit):
    grid = torch.zeros(RUNS, STEPS, circuit.populations[name].size, dtype=torch.bool)
    grid[tuple(activity.spikes[name].T)] = True
    return grid


def assert_equals_literal(circuit, options):
    generator = torch.Generator().manual_seed(0)
    inputs = {}
    for name in ("given", "dopamine", "second"):
        values = torch.rand(2, RUNS, STEPS, circuit.populations[name].size, dtype=torch.float64, generator=generator)
        inputs[name] = (values[0] < 0.25) * (2 * values[1] - 0.5)
    simulation = circuit.draw(RUNS, **options)
    first = {name: simulation.synapses(name) for name in circuit.connections}
    traces = [f"{name}.{trace}" for name, each in circuit.connections.items() if each.rule for trace in TRACES]
    record = [*circuit.populations, "first.v", *traces]
    activities = [simulation.run(STEPS * DT, inputs, record, learn=learns) for learns in (False, True)]
    for run in range(RUNS):
        rows = {name: table[table.run == run].to_numpy()[:, 1:].tolist() for name, table in first.items()}
        literal = Literal(
            circuit, rows, {name: each.rule and each.rule[run] for name, each in circuit.connections.items()}
        )
        for learns, activity in enumerate(activities):
            spikes = {name: as_grid(activity, name, circuit)[run] for name in circuit.populations}
            for step in range(STEPS):
                literal.step(
                    {name: each[run, step].tolist() for name, each in inputs.items()}
                    | {"noise": spikes["noise"][step].tolist()},
                    learns,
                )
                for name, outputs in literal.outputs.items():
                    assert [each != 0 for each in outputs[literal.clock - 1]] == spikes[name][step].tolist()
            voltages = [each["v"] for each in literal.states["first"]]
            assert activity.traces["first.v"][run, -1].tolist() == pytest.approx(voltages, rel=1e-9, abs=1e-9)
        for name, synapses in literal.synapses.items():
            table = simulation.synapses(name)
            assert table.weight[table.run == run].tolist() == pytest.approx(
                [each.values["w"] for each in synapses], rel=1e-9, abs=1e-9
            )
            for trace in TRACES if circuit.connections[name].rule else ():
                total = sum(each.values[trace] for each in synapses)
                assert activity.traces[f"{name}.{trace}"][run, -1].sum().item() == pytest.approx(
                    total, rel=1e-9, abs=1e-9
                )
    assert activity.counts["second"].sum() > 0


def test_generated_circuits_with_generated_rules_equal_the_literal_simulation(backend):
    @settings(max_examples=4, phases=[Phase.explicit, Phase.generate])  # a smaller seed is no simpler circuit
    @example(seed=12)  # a teacher and a tick change traces that live with the sources
    @given(seed=draw.integers(0, 2**32))
    def check(seed):
        assert_equals_literal(generated_circuit(random.Random(seed)), backend)

    check()

"""Imported graphs give the outputs of a plain Euler simulation."""

import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some
from torch.nn import functional

import spiketorch as st
from spiketorch.nn import SpikingLayer, from_nir
from tests import nir_euler

nir = pytest.importorskip("nir")
pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
DT = 1e-4  # s
INPUTS = torch.rand(3, 40, 4, generator=torch.Generator().manual_seed(0)) < 0.4


def neurons(kind, shape, rng):
    def between(low, high):
        return rng.uniform(low, high, shape)

    fields = {"r": between(2, 4) if "L" in kind else between(0.3, 0.6) / DT}
    if "L" in kind:
        fields |= {"tau_mem" if "Cuba" in kind else "tau": between(2, 9) * DT, "v_leak": between(-0.3, 0.6)}
    if "Cuba" in kind:
        fields |= {"tau_syn": between(1, 5) * DT, "w_in": between(1, 2)}
    if kind.endswith("F"):
        fields |= {"v_threshold": between(0.2, 1), "v_reset": between(-0.3, 0.5)}
    return getattr(nir, kind)(**fields)


def graph(nodes, edges, shape=(4,)):
    ends = {"input": nir.Input(np.array(shape)), "output": nir.Output(None)}
    return nir.NIRGraph(nodes | ends, [tuple(each.split()) for each in edges.split(", ")], type_check=False)


@settings(max_examples=40)
@given(some.data())
def test_generated_graphs_agree_with_euler(data):
    rng, nodes, edges = np.random.default_rng(data.draw(some.integers(0, 99))), {}, []
    linear = {
        "Linear": lambda: nir.Linear(rng.normal(0.2, 0.6, (4, 4))),
        "Affine": lambda: nir.Affine(rng.normal(0.2, 0.6, (4, 4)), rng.normal(0, 0.3, 4)),
        "Scale": lambda: nir.Scale(rng.uniform(0.5, 2, 4)),
        "Delay": lambda: nir.Delay(DT * rng.choice([2, 6], 4)),
    }

    def connect(start, end, label, first=()):
        for kind in [*first, *data.draw(some.lists(some.sampled_from(list(linear)), max_size=2))]:
            nodes[name := f"{label}{len(nodes)}"] = linear[kind]()
            edges.append(f"{start} {name}")
            start = name
        if f"{start} {end}" not in edges:
            edges.append(f"{start} {end}")

    names = ["input", "first", "second", "output"]
    for place, name in enumerate(names[1:], 1):
        connect(names[place - 1], name, "linear")
        for source in data.draw(some.lists(some.sampled_from(names[:place]), max_size=1)):
            connect(source, name, "skip")
        if name != "output":
            nodes[name] = neurons(data.draw(some.sampled_from(["CubaLIF", "LIF", "IF", "LI"])), 4, rng)
            if data.draw(some.booleans()):
                connect(name, name, "rec", first=["Affine"])
    nodes["unused"] = linear["Linear"]()  # it makes the model float64
    own = graph(nodes, ", ".join(edges))
    torch.testing.assert_close(from_nir(own, 0.1)(INPUTS), nir_euler.simulate(own, INPUTS, DT))


@pytest.mark.parametrize("kind", ["LIF", "CubaLI", "I"])
def test_a_recurrent_subgraph_from_a_file_becomes_one_layer_that_can_be_trained(tmp_path, kind):
    rng = np.random.default_rng(0)
    inner = {"cells": neurons(kind, 5, rng), "rec": nir.Affine(rng.normal(0, 0.1, (5, 5)), rng.normal(0, 0.3, 5))}
    weights = nir.Linear(rng.normal(0.2, 0.6, (5, 4)))
    flat = graph(inner | {"fc": weights}, "input fc, fc cells, cells rec, rec cells, cells output")
    layer = graph(inner, "input cells, cells rec, rec cells, cells output", (5,))
    layer.nodes["output"] = nir.Output(np.array([5]))
    layer.infer_types()
    nir.write(tmp_path / "a.nir", nir.NIRGraph({"fc": weights, "layer": layer}, [("fc", "layer")]))
    (module,) = from_nir(tmp_path / "a.nir", dt=0.1)
    torch.testing.assert_close(outputs := module(INPUTS), nir_euler.simulate(flat, INPUTS, DT))
    outputs.sum().backward()
    assert isinstance(module, SpikingLayer) and all(each.grad.any() for each in module.parameters())


def test_convolution_pooling_and_flatten_are_applied_to_each_step():
    rng, images = np.random.default_rng(0), torch.rand(2, 30, 2, 9, 8) < 0.3
    kernel, bias, second = rng.normal(0.1, 0.5, (4, 1, 3, 2)), rng.normal(0, 0.1, 4), rng.normal(size=(3, 4, 2))
    nodes = {
        "conv": nir.Conv2d(None, kernel, stride=(1, 2), padding=1, dilation=1, groups=2, bias=bias),
        "cells": neurons("LIF", (4, 9, 5), rng),
        "sum": nir.SumPool2d(np.array([2, 2]), np.array([2, 1]), np.array([0, 0])),
        "mean": nir.AvgPool2d(2, 2, 1),
        "rows": nir.Flatten(None, 1, 2),
        "conv1": nir.Conv1d(None, second, stride=1, padding="valid", dilation=2, groups=1, bias=np.zeros(3)),
        "flat": nir.Flatten(None, 0, -1),
    }
    model = from_nir(
        graph(
            nodes,
            "input conv, conv cells, cells sum, sum mean, mean rows, rows conv1, conv1 flat, flat output",
            (2, 9, 8),
        ),
        0.1,
    )
    drive = functional.conv2d(images.flatten(0, 1).double(), *map(torch.tensor, (kernel, bias)), (1, 2), 1, groups=2)
    spikes = nir_euler.simulate(graph({"a": nodes["cells"]}, "input a, a output"), drive.unflatten(0, (2, 30)), DT)
    pooled = functional.avg_pool2d(4 * functional.avg_pool2d(spikes.flatten(0, 1), 2, (2, 1)), 2, 2, 1)
    expected = functional.conv1d(pooled.flatten(2), torch.tensor(second), dilation=2).view(2, 30, -1)
    assert spikes.any()
    torch.testing.assert_close(model(images), expected)


def lif(size=4, tau=1e-3):
    return nir.LIF(np.full(size, tau), np.ones(size), np.zeros(size), np.ones(size))


@pytest.mark.parametrize(
    ("nodes", "edges", "words"),
    [
        ({"a": nir.Threshold(np.ones(4))}, "input a, a output", "node a is a Threshold"),
        ({"a": nir.Delay(np.full(4, 1.5 * DT))}, "input a, a output", r"a \(Delay\).*multiples of dt=0.1"),
        ({"a": lif(tau=DT / 2)}, "input a, a output", r"a \(LIF\).*tau=0.05 ms is below dt=0.1"),
        ({"a": lif(5)}, "input a, a output", r"a \(LIF\).*shape \[5\], but its inputs have \[4\]"),
        ({"a": nir.Linear(np.ones((4, 5))), "b": lif()}, "input a, a b, b output", r"b \(LIF\) cannot be imported"),
        ({"a": nir.Linear(np.full((4, 4), np.nan))}, "input a, a output", "weight must be finite"),
        ({"a": lif(), "b": lif()}, "input a, a b, b a, b output", "b, a form a cycle"),
        ({"a": nir.Scale(np.ones(4))}, "input a, a a, a output", "cycle without a neuron"),
        ({"a": lif()}, "a output", "no edge leads to the NIR node a"),
        ({"a": lif()}, "input b", "no such node"),
        ({"b": nir.Output(None)}, "input b, input output", "one Input and one Output"),
    ],
)
def test_what_cannot_be_imported_is_named(nodes, edges, words):
    with pytest.raises(st.InputError, match=words):
        from_nir(graph(nodes, edges), 0.1)


def test_a_missing_file_a_damaged_one_and_a_missing_package_are_named(tmp_path, monkeypatch):
    (tmp_path / "text.nir").write_text("text")
    for name, words in (("missing.nir", "is no file"), ("text.nir", "damaged, or holds no NIR graph")):
        with pytest.raises(st.InputError, match=words):
            from_nir(tmp_path / name, 0.1)
    monkeypatch.setitem(sys.modules, "nir", None)
    with pytest.raises(st.InputError, match=r"spiketorch\[nir\]"):
        from_nir(tmp_path / "text.nir", 0.1)

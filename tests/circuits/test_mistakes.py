"""Bad input gets an error that names the population or the connection, the value and the mend."""

import random

import numpy as np
import pytest

import spiketorch as st
from spiketorch.circuits import STDP, Circuit, Connection, Input, Plasticity, Poisson, Population, Record, Uniform
from tests.circuits.parts import Leaky, Pairs, recurrent


def draw(pre="noise", post="cells", cells=None, **options):
    populations = {"noise": Poisson(3, 10), "cells": cells or Population(4, Leaky()), "two": Input(2)}
    return Circuit(populations, {"c": Connection(pre, post, **{"weight": 0.5} | options)}).draw(2)


def rule(**methods):
    return type("Own", (Plasticity,), methods)()


def run(*arguments, **options):
    return recurrent().draw(2).run(*arguments, **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Circuit({"a.b": Input(1)}), "without . and /"),
        (lambda: Circuit({"a": Input(0)}), "population a: size=0 must be at least 1"),
        (lambda: Circuit({"a": st.LIF()}), "population a: it must be a Population"),
        (lambda: draw(post="cell"), "connection c: post='cell' is no population. Choose from noise, cells"),
        (lambda: draw(into="excitation"), "c has into='excitation'.*Choose from drive, other"),
        (lambda: draw("cells", delay=0), "connection c: a delay of 0 needs"),
        (lambda: draw(delay=[1, 1]), "different delays"),
        (lambda: draw(weight=None), "connection c: it needs a weight"),
        (lambda: draw(weight=np.ones((4, 3))), r"connection c: weight has the shape \[4, 3\].*\[3, 4\]"),
        (lambda: draw(weight=[0.1, 0.2]), r"weight has the shape \[2\]"),
        (lambda: draw(weight=float("nan")), "connection c: weight holds NaN"),
        (lambda: draw(bounds=(0, 0.1)), r"weight=0\.5 lies outside the bounds from 0 to 0\.1"),
        (lambda: draw(weight=Uniform(0, 2), bounds=(0, 1)), "weight=2 lies outside"),
        (lambda: draw(bounds=(1, 0)), "lowest weight first"),
        (lambda: draw(bounds=1), "the lowest and the highest weight"),
        (lambda: draw(probability=1.5), "probability=1.5 must be between 0 and 1"),
        (lambda: draw(probability=0.5, in_degree=1), "Give only one"),
        (lambda: draw(in_degree=4), "in_degree=4 must be at most 3"),
        (lambda: draw(one_to_one=True), "equal sizes"),
        (lambda: draw(mask=np.full((3, 4), 0.5)), "only true and false"),
        (lambda: draw(synapses={"pre": [3], "post": [0]}), "the column pre has the value 3"),
        (lambda: draw(synapses={"pre": [1, 1], "post": [0, 0]}), "from 1 to 0 twice"),
        (lambda: draw(synapses={"pre": [1], "post": [0], "weight": [1]}), "a column of synapses too"),
        (lambda: draw(cells=Population(4, Leaky(), bias=[1, 2])), r"population cells: bias .*each run as \[2, 1\]"),
        (lambda: draw(cells=Population(4, Leaky(), initial={"u": 0})), "population cells: initial has 'u'"),
        (lambda: draw(cells=Population(4, [Leaky()] * 3)), "population cells: neuron has 3 entries"),
        (lambda: draw(rule=Pairs), "not the class Pairs itself"),
        (lambda: draw(rule=st.ReSuMe()), "subclass of Plasticity"),
        (lambda: draw(rule=Pairs(tau=0)), "the trace x of Pairs needs a time constant above 0"),
        (lambda: draw(rule=Pairs(), teacher="noise"), "its teacher noise has 3 neurons"),
        (lambda: draw(rule=Pairs(), teacher="cells"), "no on_teacher"),
        (lambda: draw(rule=rule(on_teacher=lambda self: {})), "Name a population as teacher"),
        (lambda: draw(rule=rule(on_tick=lambda self: {})), "needs the field Own.period"),
        (lambda: draw(rule=rule(on_tick=lambda self: {}, period=1.5)), r"Own\.period=1\.5 must be a multiple"),
        (lambda: draw(rule=rule(on_spike=lambda self: {})), "has the method on_spike"),
        (lambda: draw(rule=rule(on_pre=lambda self, post_u: {})), "argument post_u, but it can take only w, post_v"),
        (lambda: draw(rule=rule(on_pre=lambda self, signal: {})), "argument signal"),
        (lambda: draw(rule=rule(on_post=lambda self, w: {"send": w})), r"on_post must return .* not \['send'\]"),
        (lambda: draw(rule=rule(on_pre=lambda self, w: None)), "not a NoneType"),
        (
            lambda: draw(rule=rule(on_pre=lambda self, w: {"w": w if w > 0 else 0})),
            r"test_mistakes.py, line \d+.*torch\.where",
        ),
        (lambda: draw(rule=rule(on_pre=lambda self, w: {"w": w + (random.random() < 1e-9)})), "random numbers"),
        (lambda: STDP(tau_up=-1), "rule.tau_up=-1 must be greater than 0"),
        (lambda: recurrent().draw(10**9), "GB of memory"),
        (lambda: recurrent().draw(backend="triton"), "no backend=triton"),
        (lambda: run(0.5), r"duration=0\.5 must be a multiple"),
        (lambda: run(1, {"cell": 1}), "'cell', which is no population"),
        (lambda: run(5, {"cells": np.zeros((2, 4, 21))}), r"population cells: .*\[2, 5, 21\] in this call"),
        (lambda: run(1, {"noise": -1}), "population noise: rate=-1 must be 0 or more"),
        (lambda: run(1, learn=["loop"]), r"with a rule are \[feed\]"),
        (lambda: run(1, record=["cells.u"]), r"record='cells.u': its neurons have the variables \[v\]"),
        (lambda: run(1, record=["feed"]), "choose one of feed.w, feed.x"),
        (lambda: run(1, record=[Record("cells.v", neurons=[21])]), "indices from 0 to 20"),
        (lambda: run(10**10, record=["feed.w"]), r"\[2, 10000000000, 30, 21, 1\] need about 50,400\.0 GB.*interval"),
        (lambda: run(10**12, record=["noise"]), "about 4,800,000,000,000 spikes"),
        (lambda: recurrent().draw().reset(["z"]), "the traces are .feed.x, feed.y"),
        (lambda: recurrent().draw().weights("food"), "Choose from feed, loop"),
        (lambda: recurrent().draw().state["cells.u"], "Choose from cells.v"),
    ],
)
def test_a_mistake_is_named(make, cause):
    with pytest.raises(st.InputError, match=cause):
        make()

"""A run depends on the seed, its number and the settings alone."""

import copy
import json

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.circuits import STDP, Record, Simulation
from tests.circuits.parts import Bent, Leaky, Noisy, Pairs, Unreliable, recurrent

RECORD = ["noise", "cells", "cells.v", "feed.x", "feed.c"]


def results(simulation, *durations):
    """Returns all that can be read after some calls, with the runs first."""
    activities = [simulation.run(each, record=RECORD) for each in durations]
    counts = [sum(each.counts[name] for each in activities) for name in ("noise", "cells")]
    traces = [torch.cat([each.traces[name] for each in activities], 1) for name in RECORD[2:]]
    assert counts[1].sum(1).all()
    return [*counts, *traces, simulation.weights("feed")]


def assert_same_bits(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_run_does_not_depend_on_the_other_runs_or_on_the_threads():
    alone = results(recurrent().draw([3], seed=5), 300)
    torch.set_num_threads(2)
    assert_same_bits([each[3:4] for each in results(recurrent().draw(5, seed=5), 300)], alone)
    assert not results(recurrent().draw([3], seed=6), 300)[0].equal(alone[0])


@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"backend": "torch"}], ids=["numba", "torch"])
def test_splitting_reading_and_saving_change_no_bit(options, tmp_path):
    whole = results(recurrent().draw(2, **options), 130)
    assert_same_bits(results(recurrent().draw(2, **options), 1, 0, 2, 40, 87), whole)
    simulation = recurrent().draw(2, **options)
    simulation.run(53)
    simulation.save(tmp_path / "saved")
    for twin in (Simulation.load(tmp_path / "saved"), copy.deepcopy(simulation)):
        assert (twin.time, twin.backend) == (53, simulation.backend)
        *_, voltages, _, traces, weights = results(twin, 77)
        assert_same_bits([voltages, traces, weights], [whole[2][:, 53:], whole[4][:, 53:], whole[5]])


def test_the_backends_agree_and_take_over_from_each_other(backend, tmp_path):
    whole = results(recurrent().draw(2, dtype="float64"), 120)
    simulation = recurrent().draw(2, **backend)
    simulation.run(60)
    simulation.save(tmp_path / "saved")
    other = Simulation.load(tmp_path / "saved", backend={"numba": "torch", "torch": "numba"}[simulation.backend])
    for each in (simulation, other):
        torch.testing.assert_close(results(each, 60)[-1], whole[-1], rtol=0, atol=1e-12)


def test_any_number_may_differ_by_run_without_a_new_kernel():
    from spiketorch.kernels.online.numba import launch

    rates = [60.0, 120.0]
    rules = [Unreliable(tau=5, period=3), Unreliable(up=0.03)]
    neurons = [Noisy(decay=0.95), Noisy()]
    alone = [
        results(recurrent(*each).draw([run]), 100) for run, each in enumerate(zip(rates, rules, neurons, strict=True))
    ]
    compiled = len(launch._compiled)
    batch = results(recurrent(np.array(rates)[:, None], rules, neurons).draw(), 100)
    assert_same_bits(batch, [torch.cat(each) for each in zip(*alone, strict=True)])
    assert len(launch._compiled) == compiled


def test_the_runs_may_have_different_formulas():
    rules = [STDP(up=0.01, soft_bound=0.3, nearest=True), Unreliable(), STDP(down=0.01)]
    batch = recurrent(rule=rules).draw()
    batch.run(200)
    alone = recurrent().draw([1])
    alone.run(200)
    assert_same_bits(batch.weights("feed")[1:2], alone.weights("feed"))
    for run in (0, 2):
        alone = recurrent(rule=rules[run]).draw([run], backend="torch")
        alone.run(200)
        torch.testing.assert_close(batch.weights("feed")[run], alone.weights("feed")[0])


def test_a_full_buffer_of_recorded_spikes_loses_none(monkeypatch):
    record = ["noise", Record("cells", runs=[2, 0], neurons=[3, 4])]
    expected = recurrent().draw(3).run(400, record=["noise", "cells"]).spikes
    monkeypatch.setattr("spiketorch.kernels.online.numba.launch._RECORDED_CODES", 1)
    monkeypatch.setattr("spiketorch.circuits.sources._NUMBERS", 1000)
    found = recurrent().draw(3).run(400, record=record).spikes
    runs, _, neurons = expected["cells"].T
    assert found["noise"].equal(expected["noise"])
    assert found["cells"].equal(expected["cells"][(runs != 1) & ((neurons == 3) | (neurons == 4))])


def test_the_torch_backend_runs_a_rule_and_a_neuron_that_cannot_be_traced(tmp_path):
    class Roundabout(Leaky):
        def step(self, drive, other, dt, v):
            return super().step(torch.atan(drive / 9).tan() * 9 + 0.1 * st.normal_like(v), other, dt, v)

    class Straight(Pairs):
        def on_post(self, w, x, y):
            return super().on_post(w, torch.atan(x).tan(), y)

    with pytest.raises(
        st.InputError,
        match=r'connection feed: the rule Bent cannot be traced at .*parts\.py, line \d+.*backend="torch"',
    ):
        recurrent(rule=Bent()).draw()
    pair = recurrent(rule=Straight(), neuron=Roundabout()), recurrent(rule=Pairs())
    simulations = [each.draw(2, backend="torch", dtype="float64") for each in pair]
    counts = [each.run(40).counts["cells"] for each in simulations]
    assert counts[0].any() and counts[0].equal(counts[1])
    torch.testing.assert_close(*(each.weights("feed") for each in simulations))
    with pytest.raises(st.InputError, match="cannot be saved"):
        simulations[0].save(tmp_path / "saved")


def test_a_damaged_file_is_refused_before_a_kernel_reads_it(tmp_path):
    path = tmp_path / "saved.npz"
    recurrent().draw(2).save(path)
    arrays = dict(np.load(path))
    header = json.loads(arrays["simulation"].item())

    def with_array(name, change):
        key = f"array_{header['arrays'].index(name)}"
        return arrays | {key: change(arrays[key])}

    def with_header(old, new):
        return arrays | {"simulation": np.array(json.dumps(header).replace(old, new, 1).encode())}

    faults = [
        with_array("feed/targets", lambda x: x + 21),
        with_array("feed/starts", lambda x: x[:, ::-1]),
        with_array("feed/w", lambda x: x[:, :-1]),
        with_array("noise/history_lengths", lambda x: x + 31),
        with_array("noise/pending", lambda x: x - 1),
        with_array("feed/period", lambda x: 0 * x),
        with_header('"delays": [1, 3]', '"delays": [1, 300]'),
        with_header('"is_full": false', '"is_full": true'),
        with_header('\\"mul\\"', '\\"exec\\"'),
        {"other": np.zeros(1)},
    ]
    for fault in faults:
        np.savez(path, **fault)
        with pytest.raises(st.InputError, match="is damaged"):
            Simulation.load(path)
    np.savez(path, **with_header('"format_version": 1', '"format_version": 99'))
    with pytest.raises(st.InputError, match="Upgrade spiketorch"):
        Simulation.load(path)

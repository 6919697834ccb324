"""An exported graph computes what its model does, in a plain Euler simulation and after an import."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack, from_nir, to_nir
from tests import nir_euler, samples
from tests.exchange.test_importing import INPUTS, nir

pytestmark = [
    pytest.mark.filterwarnings("ignore::spiketorch.InputWarning"),
    pytest.mark.usefixtures("unrendered_figures"),
]
NEURONS = [
    st.LIF(),
    st.LIF(tau=math.inf),
    st.LIF(tau_synapse=3),
    st.LIF(tau=st.PerNeuron(4, 9), threshold=st.PerNeuron(-57, -54), tau_synapse=st.PerNeuron(2, 6)),
    st.CubaLIF(tau=st.PerNeuron(0.5, 9), tau_synapse=2, rest=0.2, reset=-0.3, resistance=2, input_gain=1.5),
]


def through_a_file(graph, folder):
    nir.write(folder / "graph.nir", graph)
    return nir.read(folder / "graph.nir")


@settings(max_examples=30)
@given(some.data())
def test_generated_models_are_the_same_after_export_and_import(tmp_path_factory, data):
    def pick(*values):
        return data.draw(some.sampled_from(values))

    def options():
        delays = pick({"delays": 1}, {"delays": 3}, {"delays": 4, "learn_delays": True})
        return delays | {"delay_step": pick(1, 2), "first_delay": pick(None, 0), "bias": pick(False, True), "runs": 2}

    torch.manual_seed(0)
    hidden = SpikingLayer(4, 6, neuron=pick(*NEURONS), recurrent=pick(0, 1, 3), **options())
    readout = Readout(6, 3, neuron=pick(*NEURONS[:3]), mode="steps", **options())
    model, step = Stack(hidden, torch.nn.Dropout(), readout).double().eval(), pick(1, 0.1)
    hidden.weight.data += 0.1 * hidden.weight.data.abs().max()
    for bias in (each.bias for each in (hidden, readout) if each.bias is not None):
        bias.data.normal_(0, 0.1)
    graph = through_a_file(to_nir(model, run=1, dt=step), tmp_path_factory.mktemp("nir"))
    expected = model(INPUTS)[1].detach()
    assert expected.std() > 0
    torch.testing.assert_close(nir_euler.simulate(graph, INPUTS, step / 1000), expected)
    torch.testing.assert_close(from_nir(graph, step)(INPUTS), expected)


@pytest.mark.parametrize("options", [{}, {"mode": "max"}, {"time": 7}, {"time": 45, "neuron": st.LIF(tau_synapse=2)}])
def test_a_readout_of_whole_trials_is_restored_and_other_simulators_are_told(tmp_path, options):
    model = torch.nn.Sequential(torch.nn.Linear(4, 5), Neurons(5, st.LIF(threshold=-59.5)), Readout(5, 3, **options))
    with pytest.warns(st.InputWarning, match="In another simulator, take their"):
        graph = through_a_file(to_nir(model), tmp_path)
    expected = model(INPUTS.float())
    assert expected.all()
    torch.testing.assert_close(from_nir(graph, 1)(INPUTS), expected)
    with pytest.warns(st.InputWarning, match="exported for dt=1 ms"):
        from_nir(graph, 0.5)


def test_a_bank_of_delays_becomes_delay_nodes_in_seconds_and_then_a_bank_again():
    layer = SpikingLayer(4, 5, delays=3, delay_step=2.0, dt=0.5)
    graph = to_nir(layer)
    delays = [each.delay[0] for each in graph.nodes.values() if isinstance(each, nir.Delay)]
    assert delays == pytest.approx([0.002, 0.004, 0.006])
    (imported,) = from_nir(graph, 0.5)
    assert imported.weight.equal(layer.weight) and (imported.first_delay, imported.delay_step) == (2, 2)
    assert layer(INPUTS).any() and from_nir(to_nir(imported), 0.5)(INPUTS).equal(layer(INPUTS))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SpikingLayer(2, 2, neuron=st.AdLIF()), "no AdLIF.*adaptation"),
        (lambda: Neurons(2, st.ALIF()), "no ALIF.*adaptation"),
        (lambda: Neurons(2, st.LIF(refractory=2)), "refractory period"),
        (lambda: Neurons(2, st.CubaLIF(reset_mode="subtract")), "reset_mode=subtract"),
        (lambda: Neurons(2, st.LIF(tau=math.inf, tau_synapse=2)), "does not leak"),
        (lambda: SpikingLayer(2, 2, runs=3), "3 runs. Choose one"),
        (lambda: torch.nn.Sequential(Neurons(2), torch.nn.ReLU()), "the ReLU 1 cannot be exported"),
        (lambda: torch.nn.Sequential(Neurons(2), Neurons(2, dt=2)), "differ in dt"),
        (lambda: torch.nn.Sequential(Neurons(2), Neurons(3)), r"expects inputs of the shape \[batch, time, 3\]"),
        (lambda: torch.nn.Sequential(Readout(2, 2, mode="max"), torch.nn.Linear(2, 2)), "Readout 0 .* last module"),
    ],
)
def test_what_nir_cannot_express_is_refused_by_name(make, words):
    with pytest.raises(st.InputError, match=words):
        to_nir(make())


def test_a_run_folder_is_exported_from_the_command_line(command, tmp_path):
    command("train", "+experiment=xor", "runs=2", "epochs=100", "out=xor")
    assert "Exported run 1 of 2" in command("export", "model=xor", "run=1")
    inputs = st.Logic().draw(2).inputs
    expected = st.load_run("xor").network.simulate(inputs)[-1][1]
    assert expected.any() and from_nir(tmp_path / "xor/nir/run_1.nir", 1)(inputs[1]).bool().equal(expected)
    assert "is not overwritten" in command("export", "model=xor", "run=1", status=2)
    assert "must be from 0 to 1" in command("export", "model=xor", "run=2", status=2)


def test_the_experiment_for_chips_is_exported_with_its_answers(command):
    x, y = samples.sequences()
    np.savez("x.npz", x=5 * x + 2, y=y)
    settings = "task.path=x.npz", "task.dt=4", "runs=1", "epochs=10", "network.constraint={bits:4}", "dtype=float64"
    command("train", "+experiment=sequence_chip", *settings, "out=run")
    command("export", "model=run", "out=graph.nir")
    outputs = from_nir("graph.nir", 4)(torch.from_numpy(5 * x + 2)).detach()
    expected = st.load_run("run").model.predict(5 * x.astype(float) + 2).outputs
    assert expected.std(0).max() > 0.01
    np.testing.assert_allclose(outputs.softmax(2), expected, rtol=1e-7)

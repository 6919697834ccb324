"""A layer's settings stay in step with what it computes, when they are assigned, stored and loaded."""

import copy
import io

import pytest
import torch

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack, to_network
from tests.nn.test_modules import SPIKES, gradients

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
LEARNED = st.LIF(tau=st.PerNeuron(2, 1000, values=[7.3]), reset=st.PerNeuron(values=[-64.1] * 9, learn=False))
CHANGES = [
    (SpikingLayer, "neuron", st.LIF(tau=3)),
    (SpikingLayer, "neuron", st.LIF(reset_mode="subtract")),
    (SpikingLayer, "neuron", st.ALIF()),
    (SpikingLayer, "dt", 0.5),
    (SpikingLayer, "delay_step", 2.0),
    (SpikingLayer, "first_delay", 0.0),
    (Readout, "neuron", st.LIF(tau=3)),
    (Readout, "gain", 2.0),
    (Readout, "time", 20.0),
    (Readout, "mode", "max"),
]


def saved_and_loaded(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(("kind", "name", "value"), [*CHANGES, (SpikingLayer, "surrogate", st.Surrogate(slope=1))])
def test_an_assigned_setting_is_applied(kind, name, value):
    def results(layer):
        return (outputs := layer(SPIKES)), *gradients(layer, outputs.sum())

    layer, expected = kind(6, 9), kind(6, 9, **{name: value})
    expected.weight.data = layer.weight.data
    before = results(layer)
    setattr(layer, name, value)
    torch.testing.assert_close(results(layer), results(expected))
    assert repr(layer) == repr(expected) and not before[1].allclose(results(layer)[1])


def test_a_stack_follows_an_assigned_setting():
    stack = Stack(SpikingLayer(6, 9), Readout(9, 4))
    before = stack(SPIKES)
    stack[0].neuron = st.LIF(tau=20)
    torch.testing.assert_close(stack(SPIKES), torch.nn.Sequential(*stack)(SPIKES))
    assert not stack(SPIKES).allclose(before) and to_network(stack).neuron.tau == 20


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("dt", 2.0, "multiple of dt=2"),
        ("neuron", LEARNED, "PerNeuron fields"),
        ("neuron", "lif", "Neuron"),
        ("surrogate", 25, "must be a Surrogate"),
        *((name, 3, f"{name}=3 does not fit") for name in ("runs", "outputs", "delays", "recurrent")),
    ],
)
def test_a_setting_that_cannot_be_applied_is_refused_and_changes_nothing(name, value, words):
    layer = SpikingLayer(6, 9)
    before = repr(layer), layer(SPIKES)
    with pytest.raises(st.InputError, match=words):
        setattr(layer, name, value)
    assert repr(layer) == before[0] and layer(SPIKES).equal(before[1])


@pytest.mark.parametrize(("kind", "name", "value"), CHANGES)
def test_a_state_dict_of_a_layer_with_other_settings_is_refused(kind, name, value):
    source, model = (torch.nn.Sequential(kind(6, 9, **options)) for options in ({name: value}, {}))
    state, before = saved_and_loaded(source.state_dict(), weights_only=True), model[0].weight.clone()
    with pytest.raises(st.InputError, match=f"from a layer with {name}.*but the {kind.__name__} 0 has"):
        model.load_state_dict(state)
    assert model[0].weight.equal(before)
    source.load_state_dict(state)
    model.load_state_dict(dict(state))
    assert model[0].weight.equal(source[0].weight)


def test_a_state_dict_needs_the_same_ranges_of_its_fields_but_not_the_same_surrogate():
    state = Neurons(4, st.LIF(tau=st.PerNeuron(5, 20))).state_dict()
    Neurons(4, st.LIF(tau=st.PerNeuron(5, 20)), surrogate=st.Surrogate(slope=1), backend="torch").load_state_dict(state)
    with pytest.raises(st.InputError, match=r"neuron.tau=PerNeuron\(5.0, 20.0\)"):
        Neurons(4, st.LIF(tau=st.PerNeuron(5, 30))).load_state_dict(state)


def model():
    return Stack(SpikingLayer(6, 9, neuron=LEARNED, recurrent=1, bias=True), Readout(9, 4, bias=True))


def test_a_model_may_be_built_on_another_default_device():
    expected = model()
    with torch.device("meta"):
        empty = model()
        other = Stack(SpikingLayer(6, 9, neuron=st.AdLIF(), learn_delays=True), Neurons(9, LEARNED), Readout(9, 4))
        assert other(torch.empty(5, 30, 6)).shape == (5, 4)
    assert all(each.is_meta for each in empty.state_dict().values())
    empty.to_empty(device="cpu").load_state_dict(expected.state_dict())
    assert empty(SPIKES).equal(expected(SPIKES))


def test_a_whole_model_may_be_copied_or_loaded_to_another_device():
    original = model()
    expected, moved = original(SPIKES), saved_and_loaded(original, weights_only=False, map_location="meta")
    assert moved(SPIKES.to("meta")).shape == (5, 4)
    moved.to_empty(device="cpu").load_state_dict(original.state_dict())
    assert all(each(SPIKES).equal(expected) for each in (moved, copy.deepcopy(original)))


def test_given_values_of_a_field_come_back_exactly():
    fields = model()[0].double().fields
    assert fields["tau"].tolist() == pytest.approx([7.3] * 9, rel=1e-14) and fields["reset"].tolist() == [-64.1] * 9


def test_the_repr_shows_the_neuron():
    assert "neuron=LIF(rest=-60.0, threshold=-55.0, reset=PerNeuron(-64.1, -64.1), tau=PerNeuron(2.0" in repr(model())
    assert "tau=3.0" in repr(Readout(6, 9, runs=2, neuron=[st.LIF(), st.LIF(tau=3)]))
    assert repr(Neurons((2, 3), st.AdLIF())).startswith("Neurons((2, 3), dt=1.0, runs=None, neuron=AdLIF(tau=20.0")

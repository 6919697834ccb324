import math

import numpy as np
import pytest
import torch

import spiketorch as st


def one_synapse(weight, delay=1, delays=10, **options):
    weights = torch.zeros(1, 1, 1, delays, dtype=torch.float64)
    weights[..., delay - 1] = weight
    return st.Network([weights], **options)


def one_spike(step=0, steps=30):
    inputs = torch.zeros(1, 1, steps, 1, dtype=torch.bool)
    inputs[0, 0, step] = True
    return inputs


def stepped(network, inputs):
    """Each layer's spikes, and the last one's voltages."""
    state, spikes, voltages = None, [], []
    for now in inputs.unbind(2):
        fired, state = network.step(now, state)
        spikes.append(fired)
        voltages.append(state[-1].voltage)
    return [torch.stack(layer, 2) for layer in zip(*spikes, strict=True)], torch.stack(voltages, 2)


@pytest.mark.parametrize("delay", [1, 4, 10])
def test_spike_arrives_exactly_after_its_delay(engine, delay):
    (output,) = one_synapse(6, delay).simulate(one_spike(3), **engine)
    assert output.flatten().nonzero().tolist() == [[3 + delay]]


def test_reaching_the_threshold_is_no_spike(engine):
    assert not one_synapse(5).simulate(one_spike(), **engine)[0].any()


def test_voltage_leaks_by_forward_euler():
    assert stepped(one_synapse(2), one_spike())[1].flatten()[:4].tolist() == pytest.approx([-60, -58, -58.2, -58.38])


def test_voltage_is_reset_at_a_spike():
    assert stepped(one_synapse(6), one_spike())[1].flatten()[:3].tolist() == pytest.approx([-60, -65, -64.5])


@pytest.mark.parametrize("tau_synapse", [5, 10, 20])
def test_synaptic_current_gives_the_exact_potential(tau_synapse):
    network = one_synapse(2, neuron=st.LIF(tau_synapse=tau_synapse), dt=0.1, delay_step=0.1)
    voltage = stepped(network, one_spike(steps=200))[1].flatten()[1:] + 60
    s = np.arange(199) * 0.1
    if tau_synapse == 10:
        expected = 2 * s / 10 * np.exp(-s / 10)
    else:
        expected = 2 * 10 / (10 - tau_synapse) * (np.exp(-s / 10) - np.exp(-s / tau_synapse))
    np.testing.assert_allclose(voltage, expected, atol=1e-12)


@pytest.mark.parametrize("neuron", [st.LIF(), st.LIF(tau_synapse=3)], ids=["pulses", "currents"])
def test_stepping_gives_the_spikes_of_whole_trials(engine, neuron):
    task = st.Logic(outputs=2).draw(runs=2)
    network = st.Architecture(hidden=(7,), delay_step=2, initial_max=0.7).draw(task, neuron)
    whole = network.simulate(task.inputs, **engine)
    assert whole[-1].any()
    assert all(map(torch.equal, stepped(network, task.inputs)[0], whole))


def test_a_step_leaves_the_given_state_alone():
    network, spike = one_synapse(2), torch.ones(1, 1, 1)
    _, state = network.step(spike)
    before = [tensor.clone() for tensor in state[0]]
    network.step(spike, state)
    assert all(map(torch.equal, state[0], before))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: st.LIF(reset=-50), "neuron.reset=-50 must be below neuron.threshold=-55"),
        (lambda: st.LIF(tau=math.nan), "neuron.tau=nan"),
        (lambda: st.Network([torch.zeros(1, 2, 3)]), "runs, pre, post, delay"),
        (lambda: st.Network([torch.zeros(1, 2, 3, 1), torch.zeros(1, 4, 1, 1)]), "does not follow"),
        (lambda: one_synapse(math.inf), "NaN or infinity"),
        (lambda: one_synapse(1, delay_step=1.5), "multiple of dt"),
        (lambda: one_synapse(1).simulate(torch.zeros(1, 1, 5, 2)), "1 input neurons"),
        (lambda: one_synapse(1).simulate(one_spike() * torch.nan), "NaN"),
        (lambda: st.Architecture(initial_min=0, initial_max=0), "can never fire"),
    ],
)
def test_a_mistake_is_named_where_it_is_made(make, words):
    with pytest.raises(st.InputError, match=words):
        make()


def test_a_state_still_works_as_the_released_named_tuple():
    network, silence = st.Network([torch.zeros(1, 1, 1, 1)]), torch.zeros(1, 1, 1)
    _, (state,) = network.step(silence)
    above_rest, _, buffer, rest = state
    assert len(state) == 4 and state[2] is buffer and rest.item() == -60
    _, (later,) = network.step(silence, [state._replace(above_rest=above_rest + 2)])
    assert later.voltage.item() == pytest.approx(-58.2)

"""Each row of the table in docs/from-snntorch.md, against snnTorch itself. `make test-peers` runs them."""

import math

import pytest
import torch

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikingLayer, TimeDistributed, from_nir, to_nir

snn = pytest.importorskip("snntorch")
surrogate = pytest.importorskip("snntorch.surrogate")

# These are exact in float32, in which snnTorch keeps its constants.
ALPHA, BETA = 0.75, 0.875
ATAN = st.Surrogate(shape="atan", slope=math.pi)
INPUTS = (torch.rand(60, 3, 8, generator=torch.Generator().manual_seed(0)) < 0.3).double()  # [time, batch, inputs]
LINEAR = {"delays": 1, "first_delay": 0, "bias": True, "batch_first": False}


def leaky(**changes):
    fields = {"rest": 0, "threshold": 1, "reset": 0, "tau": 1 / (1 - BETA), "reset_mode": "delayed_subtract"}
    return st.LIF(**fields | changes)


def synaptic(**changes):
    tau, tau_synapse = 1 / (1 - BETA), 1 / (1 - ALPHA)
    return st.CubaLIF(tau=tau, resistance=tau, tau_synapse=tau_synapse, input_gain=tau_synapse, **changes)


def in_a_loop(neurons, drive):
    """Returns the spikes and the voltages."""
    steps = [neurons(now) for now in drive]
    return torch.stack([each[0] for each in steps]).double(), torch.stack([each[-1] for each in steps])


def ported(kind, neuron, scale=1.0, **options):
    linear, layer = torch.nn.Linear(8, 20).double(), kind(8, 20, neuron=neuron, **LINEAR, **options).double()
    linear.weight.data *= scale
    layer.weight.data, layer.bias.data = linear.weight.data.T[..., None], linear.bias.data.clone()
    return linear, layer


def gradient(spikes, tensor):
    return torch.autograd.grad((spikes * torch.arange(spikes.numel()).view_as(spikes).sin()).sum(), tensor)[0]


def assert_same(theirs, ours, linear, layer):
    assert theirs.sum() > 50 and ours.equal(theirs)
    expected = gradient(theirs, linear.weight).T[..., None]
    torch.testing.assert_close(
        gradient(ours, layer.weight), expected, rtol=1e-5, atol=1e-5 * expected.abs().max().item()
    )


@pytest.mark.parametrize(
    ("make", "neuron"),
    [
        (lambda: snn.Leaky(BETA), leaky()),
        (lambda: snn.Leaky(BETA, reset_mechanism="zero"), leaky(reset_mode="value")),
        (lambda: snn.Leaky(BETA, reset_mechanism="none"), leaky(reset_mode="none")),
        (lambda: snn.Leaky(1.0), leaky(tau=math.inf)),
        (lambda: snn.Synaptic(ALPHA, BETA), synaptic(reset_mode="delayed_subtract")),
        (lambda: snn.Synaptic(ALPHA, BETA, reset_mechanism="none"), synaptic(reset_mode="none")),
    ],
)
def test_neurons_have_the_same_spikes_and_gradients(make, neuron):
    linear, layer = ported(SpikingLayer, neuron, scale=2, surrogate=ATAN)
    assert_same(in_a_loop(make(), linear(INPUTS))[0], layer(INPUTS), linear, layer)


@pytest.mark.parametrize(("mechanism", "mode"), [("zero", "value"), ("subtract", "subtract")])
@pytest.mark.parametrize("kind", ["Leaky", "Synaptic"])
def test_neurons_without_a_reset_delay_have_the_same_spikes(kind, mechanism, mode):
    constants, neuron = ((BETA,), leaky) if kind == "Leaky" else ((ALPHA, BETA), synaptic)
    # These drives stay below the threshold. With stronger ones, snnTorch subtracts twice before it compares.
    linear, layer = ported(SpikingLayer, neuron(reset_mode=mode), scale=0.9 if kind == "Leaky" else 0.25)
    layer.bias.data = linear.bias.data = linear.bias.data / len(constants) ** 2
    peer = getattr(snn, kind)(*constants, reset_mechanism=mechanism, reset_delay=False)
    theirs, _ = in_a_loop(peer, linear(INPUTS))
    assert theirs.sum() > 50 and layer(INPUTS).equal(theirs)


@pytest.mark.parametrize(
    ("mechanism", "neuron"), [("subtract", leaky()), ("zero", leaky(reset_mode="value", refractory=2))]
)
def test_rleaky_has_the_same_spikes_and_gradients(mechanism, neuron):
    linear, layer = ported(SpikingLayer, neuron, scale=2, recurrent=True, surrogate=ATAN)
    peer = snn.RLeaky(BETA, linear_features=20, reset_mechanism=mechanism).double()
    peer.recurrent.register_forward_pre_hook(lambda _, spikes: spikes[0].double())  # snnTorch fires in float32
    layer.recurrent_weight.data = peer.recurrent.weight.data.T[..., None]
    layer.bias.data += peer.recurrent.bias.data
    theirs, ours = in_a_loop(peer, linear(INPUTS))[0], layer(INPUTS)
    assert theirs.sum() > 50 and ours.equal(theirs)
    if mechanism == "subtract":
        assert_same(theirs, ours, linear, layer)


def test_a_learned_beta_has_the_same_spikes_and_gradient():
    beta = 1 - 2 ** -torch.arange(1.0, 5).double().repeat(5)
    tau = st.PerNeuron(1, 100, values=1 / (1 - beta))
    (linear, layer), peer = (
        ported(SpikingLayer, leaky(tau=tau), scale=2, surrogate=ATAN),
        snn.Leaky(beta, learn_beta=True),
    )
    theirs, ours = in_a_loop(peer, linear(INPUTS))[0], layer(INPUTS)
    assert theirs.sum() > 50 and ours.equal(theirs)
    expected = gradient(theirs, peer.beta) * (1 - beta) ** 2 * 99
    torch.testing.assert_close(gradient(ours, layer.tau_fraction), expected, rtol=1e-4, atol=1e-4)


def test_learned_thresholds_have_the_same_spikes():
    values = torch.linspace(0.5, 2, 20).double()
    linear, layer = ported(SpikingLayer, leaky(threshold=st.PerNeuron(0.1, 3, values=values)), scale=2)
    theirs, _ = in_a_loop(snn.Leaky(BETA, threshold=values, learn_threshold=True), linear(INPUTS))
    assert theirs.sum() > 50 and layer(INPUTS).equal(theirs) and gradient(layer(INPUTS), layer.threshold_fraction).all()


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (surrogate.atan(alpha=3), st.Surrogate(shape="atan", slope=math.pi * 3 / 2, height=3 / 2)),
        (surrogate.fast_sigmoid(slope=25), st.Surrogate(slope=25)),
        (surrogate.sigmoid(slope=3), st.Surrogate(shape="logistic", slope=3, height=3 / 4)),
        (surrogate.straight_through_estimator(), st.Surrogate(slope=0)),
    ],
)
@pytest.mark.parametrize("threshold", [1, 2])
def test_surrogates_have_the_same_gradients(theirs, ours, threshold):
    scaled = st.Surrogate(shape=ours.shape, slope=ours.slope * threshold, height=ours.height * threshold)
    linear, layer = ported(SpikingLayer, leaky(threshold=threshold), scale=2, surrogate=scaled)
    spikes, _ = in_a_loop(snn.Leaky(BETA, threshold=threshold, spike_grad=theirs), linear(INPUTS))
    assert_same(spikes, layer(INPUTS), linear, layer)


def test_a_readout_is_the_voltage_of_a_leaky_without_reset():
    linear, readout = ported(Readout, leaky(reset_mode="value"), gain=1)
    _, voltages = in_a_loop(snn.Leaky(BETA, reset_mechanism="none"), linear(INPUTS))
    for readout.mode, expected in {"mean": voltages.mean(0), "max": voltages.amax(0), "steps": voltages}.items():
        torch.testing.assert_close(readout(INPUTS), expected)


def test_neurons_after_a_convolution_have_the_same_spikes_and_voltages():
    convolution, images = torch.nn.Conv2d(2, 5, 2, padding=1).double(), INPUTS.view(60, 3, 2, 2, 2)
    spikes, voltages = in_a_loop(snn.Leaky(BETA), map(convolution, images))
    ours = Neurons((5, 3, 3), leaky(), batch_first=False).run(TimeDistributed(convolution)(images), record="v")
    assert spikes.sum() > 50 and ours.outputs.equal(spikes)
    torch.testing.assert_close(ours.traces["v"], voltages)


@pytest.mark.parametrize("neuron", [leaky(reset_mode="value"), synaptic()], ids=["lif", "cuba_lif"])
def test_snntorch_runs_an_exported_network_with_our_spikes(neuron):
    importer = pytest.importorskip("snntorch.import_nir")
    options = LINEAR | {"neuron": neuron}
    model = torch.nn.Sequential(SpikingLayer(8, 20, **options), SpikingLayer(20, 9, **options))
    model[1].weight.data += 0.2
    peer, state, spikes = importer.import_from_nir(to_nir(model, dt=0.1)), None, []
    for now in INPUTS.float():
        output, state = peer(now, state)
        spikes.append(output)
    assert model(INPUTS).sum() > 50 and torch.stack(spikes).equal(model(INPUTS))


def test_we_run_a_network_that_snntorch_exported_with_its_spikes():
    exporter = pytest.importorskip("snntorch.export_nir")
    options = {"threshold": torch.ones(20), "reset_mechanism": "zero", "init_hidden": True}
    peer = torch.nn.Sequential(torch.nn.Linear(8, 20), snn.Leaky(torch.full([20], BETA), **options))
    theirs = torch.stack([peer(now) for now in INPUTS.float()])
    ours = from_nir(exporter.export_to_nir(peer, INPUTS[0, 0].float()), 0.1)(INPUTS.transpose(0, 1))
    assert theirs.sum() > 50 and ours.transpose(0, 1).equal(theirs)


@pytest.mark.parametrize("name", ["atan", "fast_sigmoid", "sigmoid", "straight_through_estimator", "triangular"])
def test_a_surrogate_of_snntorch_works_within_a_step(name):
    spike = getattr(surrogate, name)()

    class Leaky(st.Neuron):
        def initial_state(self):
            return {"v": 0.0}

        def step(self, drive, dt, v):
            v = BETA * v + drive - spike(v - 1).detach()
            return spike(v - 1), {"v": v}

    linear, layer = ported(SpikingLayer, Leaky(), backend="numba")
    theirs, _ = in_a_loop(snn.Leaky(BETA, spike_grad=spike), linear(INPUTS))
    assert_same(theirs, layer(INPUTS), linear, layer)

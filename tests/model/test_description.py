"""A network's one description: its topology, its chain of layers, and the table of its parameters."""

from dataclasses import replace

import pytest

import spiketorch as st
from spiketorch.model.chain import Chain
from spiketorch.model.network import chain_of, topology_of, values_by_layer
from tests import samples


@pytest.fixture(scope="module")
def network():
    x, y = samples.sequences(10)
    layers = st.Architecture(
        hidden=(5, 4),
        delays=3,
        recurrent=(2, 0, 0),
        bias=(False, True, True),
        learn_delays=(False, True, False),
        readout_mode="steps",
    )
    return layers.draw(st.Sequences(x=x, y=y).draw(2), st.AdLIF(tau=st.PerNeuron(5, 25)))


def test_a_recurrent_layer_is_a_connection_to_itself(network):
    topology = topology_of(network)
    assert [(each.name, each.size) for each in topology.groups] == [
        ("input", 3),
        ("layer_0", 5),
        ("layer_1", 4),
        ("layer_2", 3),
    ]
    assert [(each.pre, each.post, each.delays) for each in topology.connections] == [
        ("input", "layer_0", 3),
        ("layer_0", "layer_0", 2),
        ("layer_0", "layer_1", 3),
        ("layer_1", "layer_2", 3),
    ]
    assert chain_of(network).readout.mode == "steps"


def test_the_table_lists_each_tensor_of_a_network_by_name(network):
    layers = chain_of(network).layers
    assert [layer.name_of(each.key) for layer in layers for each in layer.parameters] == [
        "layer_0/weights",
        "layer_0/recurrent_weights",
        "layer_0/fields/tau",
        "layer_1/weights",
        "layer_1/learned_delays",
        "layer_1/bias",
        "layer_1/fields/tau",
        "layer_2/weights",
        "layer_2/bias",
    ]
    for layer, stored in zip(layers, values_by_layer(network), strict=True):
        shapes = {key: each.shape[1:] for key, each in layer.learned_values(stored).items()}
        assert shapes == {each.key: each.shape for each in layer.parameters}


@pytest.mark.parametrize(
    ("pre", "post", "words"),
    [
        ("input", "layer_2", "cannot have the connections from input to layer_2"),
        ("layer_1", "layer_0", "cannot have the connections from layer_1 to layer_0"),
        ("layer_2", "layer_2", "a readout never fires"),
        ("input", "layer_0", "two connections join the same populations"),
    ],
)
def test_a_graph_that_the_kernels_cannot_run_is_refused(network, pre, post, words):
    topology = topology_of(network)
    further = replace(topology.connections[0], pre=pre, post=post)
    with pytest.raises(st.InputError, match=words):
        Chain.of(replace(topology, connections=(*topology.connections, further)))

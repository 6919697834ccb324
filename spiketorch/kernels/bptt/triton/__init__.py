"""Learning by gradient on the GPU."""

import functools

from spiketorch.kernels.bptt.layerwise import Layerwise, in_pieces, layout
from spiketorch.kernels.bptt.triton.hidden_outputs import pass_on
from spiketorch.kernels.bptt.triton.losses import cross_entropy, step_loss
from spiketorch.kernels.bptt.triton.optimizer import optimizer_step, round_weights
from spiketorch.kernels.bptt.triton.single_layer import add_layer_grads, layer_backward, layer_forward
from spiketorch.kernels.triton.dense_inputs import dense_inputs
from spiketorch.kernels.triton.spike_trains import score_trains

forward_backward = Layerwise(
    dense_inputs=dense_inputs,
    layer_forward=layer_forward,
    add_layer_grads=add_layer_grads,
    pass_on=pass_on,
    cross_entropy=cross_entropy,
    step_loss=step_loss,
    score_trains=score_trains,
).forward_backward
layer_in_pieces = functools.partial(in_pieces, layer_forward)

__all__ = [
    "forward_backward",
    "layer_backward",
    "layer_forward",
    "layer_in_pieces",
    "layout",
    "optimizer_step",
    "round_weights",
]

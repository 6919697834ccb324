import pytest
import torch

import spiketorch as st
from spiketorch.kernels.bptt.protocol import Backward, Hyperparameters, OptimizerStep
from spiketorch.kernels.selection import select_engine
from spiketorch.model.network import chain_of
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE
from spiketorch.training.flat_parameters import FlatParameters


@pytest.mark.parametrize("limit_runs", [1, 2])
def test_each_element_has_its_own_bounds_and_its_own_penalty(engine, limit_runs):
    chosen = select_engine(engine["backend"], engine["device"], "float32")
    network = st.Architecture(hidden=(19,), delays=3).draw(st.Logic().draw(2))
    flat = FlatParameters(
        network, chain_of(network), chosen, steps=20, has_lengths=False, surrogates=[DEFAULT_SURROGATE]
    )
    parameters = flat.stack.parameters
    size = parameters.shape[1]
    high = torch.rand(limit_runs, size).to(parameters)
    low = -torch.rand(limit_runs, size).to(parameters)
    penalised = torch.randint(2, (1, size)).to(parameters)
    grad = torch.randn(2, size).to(parameters)
    numbers = Hyperparameters(mean=1, decay=0.5, rate=0.7, beta2=0, correction=1, max_norm=torch.inf)
    step = OptimizerStep(
        backward=Backward(window=None, first_trained=0, grad=grad),
        scale=torch.ones_like(penalised),
        moments=None,
        hyperparameters=torch.tensor(numbers).repeat(1, 2, 1).to(parameters),
        exploded=None,
        low=low,
        high=high,
        penalised=penalised,
    )
    expected = (parameters - 0.7 * (grad + 0.5 * penalised * parameters)).clamp(low, high)

    chosen.bptt.optimizer_step(flat.stack, step)(0)

    torch.testing.assert_close(flat.by_name(parameters), flat.by_name(expected))

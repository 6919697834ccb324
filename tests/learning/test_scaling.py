import pytest
import torch

import spiketorch as st


@pytest.mark.parametrize(
    ("spikes", "rates", "factor"),
    [
        (11, (0.1, 0.3), 1.05),
        (12, (0.1, 0.3), 1),
        (36, (0.1, 0.3), 1),
        (37, (0.1, 0.3), 0.95),
        (35, (0.3, 0.1), 1.05),
        (36, (0.3, 0.1), 0.95),
    ],
)
def test_a_rate_on_an_edge_is_inside_it(engine, spikes, rates, factor):
    inputs = torch.zeros(1, 1, 120, 2)
    inputs[0, 0, :spikes, 0] = 1
    task = st.Task(inputs=inputs, targets=torch.zeros(1, 1, 120, 1), labels=[0], presentations=10)
    network = st.Network([torch.tensor([20.0, -1]).view(1, 2, 1, 1), torch.zeros(1, 1, 1, 1)], weight_limit=50)

    result = st.fit(network, task, epochs=1, scaling=st.Scaling(rate_min=rates[0], rate_max=rates[1]), **engine)

    assert result.network.weights[0].flatten().tolist() == pytest.approx([20 * factor, -1 / factor])

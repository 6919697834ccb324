"""One update of whole networks on sequences, against plain autograd in float64."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some
from torch.nn.functional import cross_entropy

import spiketorch as st
from spiketorch.kernels.regularizers import dropout_factors
from spiketorch.rng import Rng
from tests import sequence_autograd as plain

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
RATE, READOUT = 1e-3, st.LIF(rest=0, threshold=1, reset=0, tau=3, tau_synapse=2)


def draw_task(loss, steps, outputs, seed):
    rng, trials = np.random.default_rng(seed), 7
    x = rng.normal(1, 1, (trials, steps, 3)) * (rng.random((trials, steps, 3)) < 0.5)
    if loss == "values":
        y = np.where(rng.random((trials, steps, outputs)) < 0.3, np.nan, rng.normal(size=(trials, steps, outputs)))
        y[:, 0] = rng.normal(size=(trials, outputs))
    elif loss == "labels":
        y = rng.integers(-1, outputs, (trials, steps))
        y[:, 0] = np.arange(trials) % 2
    else:
        y = np.arange(trials) % 3
    lengths = np.minimum(rng.integers(2, 2 * steps, trials), steps)
    return st.Sequences(x=x, y=y, lengths=lengths, normalise=False, validation_fraction=0).draw(2, seed)


def leaves(network, run):
    """The parameters of one run that learn, each with the square of the unit in which it moves."""
    found = {}
    for i, weights in enumerate(network.weights):
        if (delays := network.learned_delays[i]) is not None:
            found["position", i] = (delays[run] - network.first_delay[i]) / network.delay_step, weights.shape[3] - 1
            weights = weights.sum(3)
        found["weights", i], found["bias", i] = (weights[run], 1), (network.biases[i][run], 1)
        if network.recurrent_weights[i] is not None:
            found["recurrent", i] = network.recurrent_weights[i][run], 1
        for name, values in network.fields[i].items():
            found[name, i] = values[run], getattr(network.neuron, name).high - getattr(network.neuron, name).low
    return {key: (value.clone().requires_grad_(), unit) for key, (value, unit) in found.items()}


def expected_loss(network, task, run, own, regularizer):
    """The summed loss of the training trials without the penalty, and the penalty."""
    trained, spacing = np.flatnonzero(~task.held_out[run]), int(network.delay_step)
    key = torch.tensor([int(Rng.of(task.seed, [run]).fork("dropout").uniform(1)[0, 0] * 2**32)])
    x, lengths, penalty = task.inputs[0, trained].double(), torch.from_numpy(task._lengths[trained]), 0
    within = (torch.arange(x.shape[1]) < lengths[:, None])[..., None]
    for i, bank in enumerate(network.weights):
        weights = own["weights", i]
        if ("position", i) in own:
            weights = plain.bank(weights, own["position", i], bank.shape[3])
        drive = plain.drive(x, weights, int(network.first_delay[i]), spacing) + own["bias", i]
        if i < len(network.weights) - 1:
            fields = {name: own[name, i] for name in network.fields[i]}
            x = plain.scan(network.neuron, fields, drive, own.get(("recurrent", i)), spacing) * within
            excess = (x.sum(1) / lengths[:, None] - regularizer.max_rate).relu()
            penalty = penalty + regularizer.rate_penalty * excess.square().mean(1).sum()
            x = x * dropout_factors(x[None], key, 0, i, torch.tensor([regularizer.dropout], dtype=torch.float64))[0]
    total = 0
    for outputs, target, length in zip(
        plain.readout(READOUT, 2, drive), task._targets.array[trained], lengths, strict=True
    ):
        outputs, target = outputs[:length], torch.as_tensor(target)
        if target.ndim == 2:
            total += (outputs - target[:length])[~target[:length].isnan()].square().mean()
        elif target.ndim == 1:
            total += cross_entropy(outputs, target[:length].long(), ignore_index=-1)
        else:
            pooled = outputs.mean(0) if network.readout_mode == "mean" else outputs.max(0).values
            total += cross_entropy(pooled, target.long())
    return total, penalty, len(trained)


def check(engine, *, loss, neuron, hidden, steps, outputs, clip, regularizer, seed, **options):
    task = draw_task(loss, steps, outputs, seed)
    options["learn_delays"] &= options["delays"] > 1
    architecture = st.Architecture(
        hidden=hidden, initial_gain=4, recurrent_gain=0.7, bias=True, readout_gain=2, weight_limit=1e3,
        readout_mode=loss if loss in ("mean", "max") else "steps", neurons=[None, READOUT], **options,
    )  # fmt: skip
    network = architecture.draw(task, plain.NEURONS[neuron])
    generator = torch.Generator().manual_seed(seed)
    biases = [0.3 * torch.rand(each.shape, generator=generator).double() for each in network.biases]
    network, optimizer = dataclasses.replace(network, biases=biases), st.PlainSum(learning_rate=RATE, clip_norm=clip)
    result = st.fit(network, task, epochs=1, optimizer=optimizer, regularizer=regularizer, dtype="float64", **engine)
    for run in range(2):
        before, after = leaves(network, run), leaves(result.network, run)
        values, units = zip(*before.values(), strict=True)
        total, penalty, trials = expected_loss(network, task, run, dict(zip(before, values, strict=True)), regularizer)
        assert result.curves["train_loss"][0, run] == pytest.approx(total.item() / trials, rel=1e-10)
        grads = torch.autograd.grad(total + penalty, values, materialize_grads=True)
        norm = sum((grad * unit).square().sum() for grad, unit in zip(grads, units, strict=True)).sqrt()
        for (key, (old, unit)), grad in zip(before.items(), grads, strict=True):
            new = old - RATE * unit**2 * grad * min(1, (clip or np.inf) / norm)
            if key[0] in network.fields[key[1]]:
                new = new.clamp(*getattr(network.neuron, key[0]).bounds)
            if key[0] != "position":  # which is rounded. It counts in the norm
                torch.testing.assert_close(
                    after[key][0], new, rtol=1e-10, atol=1e-12, msg=lambda m, key=key: f"{key} {m}"
                )
    return result


LOSSES = ["labels", "values", "mean", "max"]


def test_generated_networks_agree_with_autograd(engine, slow):
    if slow:
        pytest.skip("the interpreter takes a minute for each case. It has those of the next test")

    @settings(max_examples=25)
    @given(
        some.fixed_dictionaries(
            {
                "loss": some.sampled_from(LOSSES),
                "neuron": some.sampled_from(list(plain.NEURONS)),
                "hidden": some.sampled_from([(5,), (19, 3), (1,)]),
                "steps": some.sampled_from([11, 2, 20]),
                "outputs": some.sampled_from([3, 2, 18]),
                "delays": some.sampled_from([2, 1, 5]),
                "first_delay": some.integers(0, 2),
                "delay_step": some.integers(1, 3),
                "recurrent": some.sampled_from([1, 0, 3]),
                "learn_delays": some.booleans(),
                "clip": some.sampled_from([None, 0.5]),
                "regularizer": some.builds(
                    st.Regularizer, dropout=some.sampled_from([0, 0.3]), rate_penalty=some.sampled_from([0, 5]),
                    max_rate=some.just(0.1),
                ),
                "seed": some.integers(0, 99),
            }
        )
    )  # fmt: skip
    def agrees(case):
        check(engine, **case)

    agrees()


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_agrees_with_autograd_with_all_options_at_once(engine, slow, loss):
    if slow and loss in ("values", "mean"):
        pytest.skip("the losses run in torch on this backend")
    result = check(
        engine, loss=loss, neuron="adlif", hidden=(9,) if slow else (69, 20), steps=9, outputs=3,
        delays=3, first_delay=0, delay_step=2, recurrent=2, learn_delays=True, clip=0.5, seed=1,
        regularizer=st.Regularizer(dropout=0.2, rate_penalty=5, max_rate=0.05),
    )  # fmt: skip
    assert result.summary["spikes_per_trial"] > 1


def test_dropout_keeps_its_share_independently_in_each_run_trial_layer_and_step():
    outputs, keys, share = torch.ones(2, 2, 500, 40), torch.tensor([0, 1 << 20]), torch.tensor([0.25, 0.25])
    factors = torch.cat([dropout_factors(outputs, keys, 0, layer, share) for layer in range(2)]).flatten(0, 1)
    assert factors.unique().tolist() == pytest.approx([0, 4 / 3]) and factors.mean() == pytest.approx(1, abs=0.005)
    others = torch.cat([factors, factors[:1].roll(1, 1), factors[:1].roll(1, 2)]).flatten(1)
    assert (others.corrcoef() - torch.eye(10)).abs().max() < 0.03


def test_rounding_does_not_choose_the_maximum_of_a_level_output():
    x = np.random.default_rng(0).random((12, 1, 4)).repeat(60, 1)
    task = st.Sequences(x=x, y=np.arange(12) % 3, validation_fraction=0, normalise=False).draw(4)
    readout = {"readout_tau": 0.5, "readout_mode": "max", "readout_gain": 1}
    layers = st.Architecture(
        hidden=(5,), delays=3, initial_gain=200, recurrent=True, bias=True, weight_limit=1e3, **readout
    )
    options = {"epochs": 2, "optimizer": st.Adam(batch=4, learning_rate=0.5), "dtype": "float64", "device": "cpu"}
    ours, plain_torch = (st.fit(layers.draw(task), task, backend=each, **options) for each in ("numba", "torch"))
    torch.testing.assert_close(ours.network.weights, plain_torch.network.weights, rtol=0, atol=1e-9)

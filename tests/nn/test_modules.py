"""The layers behave as modules do."""

import copy
import sys

import pytest
import torch

import spiketorch as st
from spiketorch.nn import Neurons, Readout, SpikeTimeLoss, SpikingLayer, Stack
from tests import folders

SPIKES = torch.rand(5, 30, 6, generator=torch.Generator().manual_seed(0)) < 0.15


def built(seed=0, **options):
    torch.manual_seed(seed)
    return torch.nn.Sequential(SpikingLayer(6, 9, delays=3, **options), Readout(9, 4, **options))


def gradients(model, loss):
    return torch.autograd.grad(loss, list(model.parameters()))


def test_a_seed_a_copy_and_a_state_dict_give_the_same_model():
    model, other = built(), built(1)
    logits = model(SPIKES)
    assert logits.shape == (5, 4) and logits.all() and not other(SPIKES).equal(logits)
    assert {name: list(each.shape) for name, each in model.state_dict().items()} == {
        "0.weight": [6, 9, 3],
        "1.weight": [9, 4, 10],
    }
    other.load_state_dict(model.state_dict())
    assert all(each(SPIKES).equal(logits) for each in (model, other, built(), copy.deepcopy(model)))


def test_inputs_may_have_any_type_layout_and_batch():
    model = built()
    logits, turned = model(SPIKES), SPIKES.float().permute(2, 0, 1).contiguous().permute(1, 2, 0)
    for inputs in (SPIKES.int(), SPIKES.double(), turned):
        torch.testing.assert_close(model(inputs), logits)
    torch.testing.assert_close(model(SPIKES[3:]), logits[3:])
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            assert not model(SPIKES[:, :20]).requires_grad
    assert all(each.any() for each in gradients(model, model(SPIKES[:, :20]).sum()))
    assert model.double()(SPIKES).dtype == torch.float64


def test_runs_are_independent_layers():
    model, single = built(runs=3), built()
    single.load_state_dict({name: each[2] for name, each in model.state_dict().items()})
    logits = model(SPIKES)
    assert logits.shape == (3, 5, 4) and model(SPIKES.expand(3, -1, -1, -1)).equal(logits)
    for whole, part in zip(gradients(model, logits.sum()), gradients(single, single(SPIKES).sum()), strict=True):
        torch.testing.assert_close(whole[2], part)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: built()(SPIKES[0]), r"shape \[batch, time, 6\], not \[30, 6\]"),
        (lambda: built()(SPIKES.mT), r"shape \[batch, time, 6\], not \[5, 6, 30\]"),
        (lambda: built(runs=3)(SPIKES.expand(2, -1, -1, -1)), r"or \[3, batch, time, 6\]"),
        (lambda: built().half()(SPIKES), "float32 or float64"),
        (lambda: built(delay_step=1.5), "delay_step=1.5 must be a multiple of dt=1"),
        (lambda: built()(SPIKES[:, :0]), r"not \[5, 0, 6\]"),
        (lambda: SpikingLayer(6, 6, surrogate=lambda x: x), "surrogate must be a Surrogate"),
        (lambda: torch.func.grad(lambda x: built()(x).sum())(SPIKES.float()), "neither torch.func"),
        (lambda: torch.vmap(built())(SPIKES[None]), "neither torch.func"),
        (lambda: torch.jit.trace(built(), SPIKES), "nor torch.jit"),
        (lambda: built(runs=2)[0]._replicate_for_data_parallel(), "DataParallel"),
        (lambda: SpikeTimeLoss()(SPIKES, SPIKES[:2]), r"shape \[5, 30, 6\]"),
        (lambda: SpikeTimeLoss()(SpikingLayer(6, 6, dt=0.5)(SPIKES), SPIKES), "the layer has dt=0.5"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(st.InputError, match=words):
        call()


@pytest.mark.parametrize("kind", [torch.nn.Sequential, Stack])
def test_a_second_derivative_is_refused(engine, kind):
    model = kind(*built(backend=engine["backend"])).to(engine["device"])
    with pytest.raises(st.InputError, match="create_graph"):
        torch.autograd.grad(model(SPIKES.to(engine["device"])).sum(), model[0].weight, create_graph=True)


@pytest.mark.parametrize("kind", [torch.nn.Sequential, Stack])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", ["weight", "bias", "recurrent_weight", "inputs"])
def test_a_number_that_is_not_finite_spoils_the_outputs_of_its_run(kind, name, value):
    model = kind(SpikingLayer(6, 9, bias=True, recurrent=1, runs=2), Readout(9, 4, runs=2))
    inputs = SPIKES.float().repeat(2, 1, 1, 1)
    expected = model(inputs)
    (inputs[:, :, 3] if name == "inputs" else getattr(model[0], name).data)[1, 0] = value
    found = model(inputs)
    assert found[1, 0].isnan().all()
    torch.testing.assert_close(found[0], expected[0])


@pytest.mark.parametrize(
    ("layers", "steps", "words"),
    [
        (lambda: [SpikingLayer(6, 9, first_delay=30), Readout(9, 4)], 30, "no input arrives within a trial of 30"),
        (lambda: [Readout(6, 4, delay_step=5)], 5, "no input arrives"),
        (lambda: [SpikingLayer(6, 99, first_delay=10), Readout(99, 4, first_delay=20)], 30, "too late"),
        (lambda: [SpikingLayer(6, 9, neuron=st.LIF(threshold=1)), Readout(9, 4)], 30, "all outputs are 0.*rest=-60"),
        (lambda: [Neurons(6, st.LIF(threshold=1))], 30, "all outputs are 0"),
    ],
)
@pytest.mark.parametrize("kind", [torch.nn.Sequential, Stack])
def test_a_layer_that_gives_only_zeros_warns_once(kind, layers, steps, words):
    model = kind(*layers())
    if getattr(model[0].neuron, "threshold", 0) == 1 and hasattr(model[0], "weight"):
        model[0].weight.data.uniform_(-0.4, 0.4)
    with pytest.warns(st.InputWarning, match=words) as caught:
        for inputs in (0 * SPIKES, SPIKES, SPIKES, SPIKES[:, 1:]):
            model(inputs[:, :steps])
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_trial_that_is_too_short_warns_after_longer_ones_and_a_stream_never_does():
    layer = SpikingLayer(6, 9, first_delay=3)
    assert layer(SPIKES).any() and not layer.run(SPIKES[:, :1]).outputs.any()
    with pytest.warns(st.InputWarning, match="no input arrives"):
        layer(SPIKES[:, :3])


def test_autocast_changes_no_result(engine):
    model, inputs = built(backend=engine["backend"]).to(engine["device"]), SPIKES.to(engine["device"])
    expected = model(inputs)
    with torch.autocast(engine["device"]):
        found = model(inputs)
    assert found.equal(expected) and found.dtype == torch.float32
    assert all(map(torch.equal, gradients(model, found.sum()), gradients(model, expected.sum())))


@pytest.mark.parametrize("mode", ["mean", "max", "steps"])
def test_an_empty_batch_gives_empty_results_and_no_gradient(engine, mode):
    options = {"backend": engine["backend"], "bias": True}
    neuron = st.LIF(tau=st.PerNeuron(5, 20))
    model = Stack(SpikingLayer(6, 9, recurrent=2, neuron=neuron, **options), Readout(9, 4, mode=mode, **options))
    outputs = model.to(engine["device"])(SPIKES[:0].to(engine["device"]))
    assert outputs.shape == ((0, 30, 4) if mode == "steps" else (0, 4))
    assert not any(each.any() for each in gradients(model, outputs.sum()))


@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("kind", [torch.nn.Sequential, Stack])
def test_time_may_come_before_the_batch(kind, runs):
    def model(batch_first):
        torch.manual_seed(0)
        options = {"runs": runs, "batch_first": batch_first}
        return kind(SpikingLayer(6, 9, **options), Readout(9, 4, mode="steps", **options))

    first, second, turned = model(True), model(False), SPIKES.transpose(0, 1)
    assert second(turned).transpose(-3, -2).equal(first(SPIKES))
    expected, found = first[0].run(SPIKES, record="v"), second[0].run(turned, record="v")
    assert found.traces["v"].transpose(-3, -2).equal(expected.traces["v"])
    assert found.state.voltage.equal(expected.state.voltage)
    first[1].mode = second[1].mode = "max"
    assert second[1](found.outputs, [9, 30, 4, 20, 7]).equal(first[1](expected.outputs, [9, 30, 4, 20, 7]))


def test_padding_changes_no_readout_at_one_time_even_if_it_is_nan():
    readout, lengths = Readout(6, 4, time=25, bias=True).double(), [30, 12, 20, 25, 1]
    readout.bias.data.normal_()
    padded = SPIKES.double().where(torch.arange(30)[:, None] < torch.tensor(lengths)[:, None, None], torch.nan)
    expected = torch.cat([readout(trial[None, :length]) for trial, length in zip(SPIKES, lengths, strict=True)])
    torch.testing.assert_close(readout(padded, lengths), expected)


@pytest.mark.parametrize("kind", [SpikingLayer, Readout])
@pytest.mark.parametrize("shape", [(9, 6), (6, 9), (9, 6, 1), (2, 6, 9, 1), (6, 9, 0)], ids=str)
def test_a_weight_of_the_wrong_shape_is_named(kind, shape):
    layer = kind(6, 9, delays=1)
    layer.weight = torch.nn.Parameter(torch.ones(shape))
    with pytest.raises(st.InputError, match=r"weight must have the shape \[6, 9, 1\].*weight.T"):
        layer(SPIKES)


def test_the_transposed_weight_of_a_linear_serves_as_it_lies_in_memory(engine):
    layer, linear = SpikingLayer(6, 9, delays=1, backend=engine["backend"]), torch.nn.Linear(6, 9)
    layer.weight = torch.nn.Parameter(20 * linear.weight.T[..., None])
    spikes = layer.to(engine["device"])(SPIKES.to(engine["device"]))
    layer.weight = torch.nn.Parameter(layer.weight.contiguous())
    assert spikes.any() and layer(SPIKES.to(engine["device"])).equal(spikes)


@pytest.mark.filterwarnings("error::spiketorch.InputWarning")
def test_compiled_models_give_the_same_gradients():
    classes = torch.nn.Sequential(torch.nn.Linear(6, 6), *built())
    trains = torch.nn.Sequential(SpikingLayer(6, 9), SpikingLayer(9, 6))
    for model, loss in ((classes, torch.sum), (trains, lambda spikes: SpikeTimeLoss()(spikes, SPIKES[: len(spikes)]))):
        compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
        for inputs in (SPIKES.float(), SPIKES[:3].float()):
            torch.testing.assert_close(gradients(model, loss(compiled(inputs))), gradients(model, loss(model(inputs))))


DISTRIBUTED = """
import sys, torch, torch.distributed as distributed
from tests.nn.test_modules import SPIKES, SpikeTimeLoss, built, gradients

rank = int(sys.argv[1])
distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
model, alone = built(rank), built(0)
team = torch.nn.parallel.DistributedDataParallel(model)
for _ in range(2):
    model.zero_grad()
    team(SPIKES[2 * rank : 2 * rank + 2]).square().mean().backward()
expected = gradients(alone, alone(SPIKES[:4]).square().mean())
torch.testing.assert_close([each.grad for each in model.parameters()], expected)

for options in ({"find_unused_parameters": True}, {"static_graph": True}):
    model, alone = (built(seed)[0] for seed in (rank, 0))
    team, target = torch.nn.parallel.DistributedDataParallel(model, **options), SPIKES[:4, :, [0] * 9]
    for _ in range(2):
        model.zero_grad()
        SpikeTimeLoss()(team(SPIKES[2 * rank : 2 * rank + 2]), target[2 * rank : 2 * rank + 2]).backward()
        torch.testing.assert_close(2 * model.weight.grad, *gradients(alone, SpikeTimeLoss()(alone(SPIKES[:4]), target)))
distributed.destroy_process_group()
"""


def test_two_ranks_average_their_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with folders.started(sys.executable, "-c", DISTRIBUTED, 1, tmp_path / "store") as second:
        folders.finished(sys.executable, "-c", DISTRIBUTED, 0, tmp_path / "store")
        assert second.wait(folders.HANG_SECONDS) == 0


def test_importing_the_modules_loads_no_heavy_library():
    script = "import sys, spiketorch.nn; print({'hydra', 'pandas', 'matplotlib', 'numba'} & set(sys.modules))"
    assert folders.finished(sys.executable, "-c", script).split()[-1] == "set()"

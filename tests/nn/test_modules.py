"""The layers behave as modules do."""

import copy
import sys

import pytest
import torch

import spiketorch as st
from spiketorch.nn import Readout, SpikeTimeLoss, SpikingLayer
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
        (lambda: SpikeTimeLoss()(SPIKES, SPIKES[:2]), r"shape \[5, 30, 6\]"),
        (lambda: SpikeTimeLoss()(SpikingLayer(6, 6, dt=0.5)(SPIKES), SPIKES), "the layer has dt=0.5"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(st.InputError, match=words):
        call()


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
from tests.nn.test_modules import SPIKES, built, gradients

rank = int(sys.argv[1])
distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
model, alone = built(rank), built(0)
team = torch.nn.parallel.DistributedDataParallel(model)
for _ in range(2):
    model.zero_grad()
    team(SPIKES[2 * rank : 2 * rank + 2]).square().mean().backward()
expected = gradients(alone, alone(SPIKES[:4]).square().mean())
torch.testing.assert_close([each.grad for each in model.parameters()], expected)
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

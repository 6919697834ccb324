"""NIR graphs that the release with format version 3 imported and trained, with their `state_dict`s and outputs."""

import copy
import shutil

import pytest
import torch
from torch.nn.utils import prune

import spiketorch as st
from spiketorch.nn import from_nir
from tests import folders

pytest.importorskip("nir")
pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
GRAPHS = "plain", "bottleneck", "delayed_inputs", "fork", "skip", "cycle"


@pytest.fixture
def trained(command):
    shutil.unpack_archive(folders.ROOT / "tests/store/format_3_imports.zip")
    return torch.load("trained.pt", weights_only=False)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_trained_import_gives_the_released_outputs(trained, name):
    inputs = trained["inputs"]
    released = trained[name]
    torch.testing.assert_close(released["model"](inputs), released["outputs"])

    model = copy.deepcopy(from_nir(f"{name}.nir", 1, backend="torch"))
    model.load_state_dict(released["state_dict"])
    torch.testing.assert_close(model(inputs), released["outputs"])

    outer = torch.nn.Sequential(from_nir(f"{name}.nir", 1, backend="torch"))
    outer.load_state_dict(torch.nn.Sequential(model).state_dict())
    torch.testing.assert_close(outer(inputs), released["outputs"])


@pytest.mark.parametrize(("name", "words"), [("bottleneck", "optimiser after loading"), ("cycle", "has no mask")])
def test_a_change_of_structure_comes_with_a_note(trained, name, words):
    with pytest.warns(st.InputWarning, match=words):
        from_nir(f"{name}.nir", 1, backend="torch").load_state_dict(trained[name]["state_dict"])


@pytest.mark.parametrize("name", GRAPHS)
def test_a_current_state_dict_keeps_the_structure(trained, name):
    model = from_nir(f"{name}.nir", 1, backend="torch")
    model(trained["inputs"]).sum().backward()
    torch.optim.AdamW(model.parameters(), 0.05).step()
    tensors = [*model.parameters(), *model.buffers()]
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    assert list(map(id, tensors)) == list(map(id, [*model.parameters(), *model.buffers()]))


@pytest.mark.parametrize("weight", ["weight", "recurrent_weight"])
def test_a_pruned_import_loads_its_own_state_dict(trained, weight):
    saved, loaded = (from_nir("cycle.nir", 1, backend="torch") for _ in range(2))
    prune.l1_unstructured(saved[0], weight, 0.9)
    prune.identity(loaded[0], weight)
    loaded.load_state_dict(saved.state_dict())
    assert loaded(trained["inputs"]).equal(saved(trained["inputs"]))
    assert getattr(loaded[0], weight).equal(getattr(saved[0], weight))

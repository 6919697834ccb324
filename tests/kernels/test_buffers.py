"""The kernels on raw pointers stay inside their buffers, and refuse tensors that do not fit."""

import dataclasses
import types

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.kernels import selection
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack, from_network
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
GUARD = 4096  # bytes on each side. All their bits are set, which reads as NaN or as -1


def recurrent_kernels(**engine):
    x, y = samples.sequences(5, steps=7)
    task = st.Sequences(x=x * 0.7, y=y, lengths=[7, 3, 7, 5, 7], validation_fraction=0).draw(1)
    layers = {
        "hidden": (35,),
        "delays": 2,
        "recurrent": 2,
        "initial_gain": 9,
        "weight_limit": 9,
        "readout_mode": "steps",
    }
    network = st.Architecture(**layers).draw(task, st.LIF(rest=0, threshold=1, reset=0))
    result = st.fit(network, task, epochs=1, regularizer=st.Regularizer(dropout=0.2, rate_penalty=1), **engine)
    return [*result.network.weights, result.network.recurrent_weights[0], torch.from_numpy(result.curves["test_loss"])]


def all_kernels(**engine):
    """What each kernel computes, at sizes that fill no vector, word or tile."""
    spec = st.Logic(outputs=3, bank_size=3, duration=29, train_duration=27, target_spikes=1, target_onset=8)
    task, results = dataclasses.replace(spec, presentations=3).draw(2), []
    layers = {"hidden": (35, 5), "delays": 3, "delay_step": 2, "initial_mean": (0.6,), "initial_sd": (1,)}
    by_gradient = {"hidden_rule": st.Surrogate(), "optimizer": st.Adam(batch=2)}
    for gain, method in ((3, by_gradient), (None, by_gradient), (None, {})):
        network = st.Architecture(**layers, weight_limit=9, readout_gain=gain).draw(task)
        result = st.fit(network, task, epochs=1, **method, **engine)
        results += [*result.network.weights, *map(torch.from_numpy, result.curves.values())]
    results += recurrent_kernels(**engine)
    model = from_network(network, backend=engine["backend"]).float().to(engine["device"])
    inputs = task.inputs[:, :2].float().to(engine["device"]).requires_grad_()
    results += torch.autograd.grad(model(inputs).sum(), [inputs, *model.parameters()])
    return results + other_modules(inputs[0], engine["backend"])


def other_modules(inputs, backend):
    torch.manual_seed(0)
    results, size = [], inputs.shape[2]
    for mode in ("mean", "steps"):
        layers = SpikingLayer(size, 19, delays=2, backend=backend), Readout(19, 3, delays=2, mode=mode, backend=backend)
        stack = Stack(*layers).to(inputs.device)
        results += torch.autograd.grad(stack(inputs.detach()).sum(), list(stack.parameters()))
    return [*results, *torch.autograd.grad(Neurons(size, backend=backend)(4 * inputs).sum(), inputs)]


class Guarded:
    """Moves tensors between guards. At the end it checks the guards, and moves the values back."""

    def __init__(self):
        self.buffers = {}

    def __call__(self, tensor):
        original = tensor.new_empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
        padded = torch.nn.functional.pad(original, (GUARD, GUARD), value=255)
        _, padded = self.buffers.setdefault(original.data_ptr(), (original, padded))
        offset = tensor.storage_offset() + GUARD // tensor.element_size()
        return tensor.new_empty(0).set_(padded.untyped_storage(), offset, tensor.shape, tensor.stride())

    def finish(self):
        for original, padded in self.buffers.values():
            assert (padded[:GUARD] == 255).all() and (padded[-GUARD:] == 255).all()
            original.copy_(padded[GUARD:-GUARD])
        return len(self.buffers)


def guard_numba(monkeypatch, counts):
    from spiketorch.kernels.numba.jit import Launch

    def call(self, *leading, plain=Launch.__call__):
        self._block[: len(leading)] = leading  # these may be the addresses of tensors
        guarded, block = Guarded(), self._block.copy()
        for tensor in filter(torch.numel, self._tensors):
            self._block[block == tensor.data_ptr()] = guarded(tensor).data_ptr()
        plain(self)
        self._block[:] = block
        count = guarded.finish()
        if self._function.__name__.startswith("_sum_groups"):
            assert count >= 2  # it has no scratch: only the groups' gradients, and a result for each parameter
        else:
            counts.append(count)

    def run_on(self, tensors, flattened=(), plain=Launch.run_on):
        with monkeypatch.context() as patch:
            patch.setattr(
                self, "_tensors", [*self._tensors, *(each for each in (*tensors, *flattened) if each is not None)]
            )
            plain(self, tensors, flattened)

    monkeypatch.setattr(Launch, "__call__", call)
    monkeypatch.setattr(Launch, "run_on", run_on)


def guard_triton(monkeypatch, counts):
    from spiketorch.kernels.triton.jit import Launches

    def call(self, plain=Launches.__call__):
        guarded = Guarded()
        moved = [
            each._replace(arguments=[guarded(a) if torch.is_tensor(a) else a for a in each.arguments])
            for each in self.launches
        ]
        plain(dataclasses.replace(self, launches=moved))
        count = guarded.finish()
        if self.launches[0].kernel.__name__ in ("_add_sums", "_sum_delays", "_spread_delays", "_add_extra_spikes"):
            assert count >= 2  # each reads one tensor, and writes another
        else:
            counts.append(count)

    monkeypatch.setattr(Launches, "__call__", call)


def test_guard_values_around_each_buffer_are_neither_read_nor_written(engine, monkeypatch):
    if engine["backend"] == "torch":
        pytest.skip("torch checks its own bounds")
    expected, counts = all_kernels(backend="torch", device="cpu"), []
    {"numba": guard_numba, "triton": guard_triton}[engine["backend"]](monkeypatch, counts)
    torch.testing.assert_close(all_kernels(**engine), expected, rtol=1e-3, atol=1e-3, check_device=False)
    assert len(counts) > 20 and min(counts) > 2


def faults(value):
    """Copies of a kernel's argument, each with one tensor that is too short or of another type."""
    if torch.is_tensor(value):
        yield value.to(torch.int16)
        yield value[0]
        yield from [value[:-1]] * (len(value) > 2)
    elif dataclasses.is_dataclass(value):
        for name, field in vars(value).items():
            yield from (dataclasses.replace(value, **{name: fault}) for fault in faults(field))


def test_each_tensor_that_does_not_fit_its_kernel_is_refused(monkeypatch):
    calls, with_checks = {}, selection.with_checks

    def recording(backend, protocol):
        def recorded(name, function):
            return lambda *arguments: calls.setdefault(name, (function, arguments)) and function(*arguments)

        functions = vars(with_checks(backend, protocol)).items()
        return types.SimpleNamespace(**{name: recorded(name, each) for name, each in functions})

    monkeypatch.setattr(selection, "with_checks", recording)
    task = st.Logic().draw(3)
    network = st.Architecture().draw(task)
    st.fit(network, task, epochs=1, backend="numba")
    st.fit(network, task, epochs=1, backend="numba", hidden_rule=st.Surrogate(), optimizer=st.Adam(), record=[0, 1, 2])

    for name in ("forward", "score", "learn", "scale", "optimizer_step", "forward_backward", "layer_forward"):
        function, arguments = calls[name]
        cases = [(index, fault) for index, argument in enumerate(arguments) for fault in faults(argument)]
        assert len(cases) > 8
        for index, fault in cases:
            with pytest.raises(st.InputError, match="must be"):
                function(*arguments[:index], fault, *arguments[index + 1 :])

    function, (layer,) = calls["forward"]
    with pytest.raises(st.InputError, match="strides of weights"):
        function(dataclasses.replace(layer, weights=layer.weights.contiguous()))
    with pytest.raises(st.InputError, match="membrane must be contiguous"):
        function(dataclasses.replace(layer, membrane=torch.from_numpy(np.asfortranarray(layer.membrane))))


@pytest.mark.parametrize("label", [2, -1, 10**9])
def test_a_label_that_was_changed_in_place_is_refused(label):
    task = st.Logic().draw(2)
    network = st.Architecture().draw(task)
    task.labels[0] = label
    for use in (st.fit, st.evaluate):
        with pytest.raises(st.InputError, match="whole numbers from 0 to 1"):
            use(network, task)


def test_a_lone_layer_whose_spikes_have_no_code_is_refused():
    layer = SpikingLayer(2**20 + 1, 1, delays=1, backend="numba")
    with pytest.raises(st.InputError, match="too large"):
        layer(torch.zeros(1, 1, 1).expand(1, 1030, 2**20 + 1))

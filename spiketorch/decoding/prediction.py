"""The answer of trained networks to new data. There is one `predict`, and the codec knows the kind of data."""

from pathlib import Path
from typing import Any

from spiketorch.checks import InputError, require
from spiketorch.decoding.codec import KIND, Answer, Codec
from spiketorch.decoding.sequences.codec import SequenceCodec, SequencePrediction
from spiketorch.decoding.sequences.task import SequenceTask
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.trials.codec import Prediction, TrialCodec
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network
from spiketorch.statistics import Arrays
from spiketorch.tasks.task import Task

_CODECS: tuple[type[Codec[Any, Any]], ...] = TrialCodec, SequenceCodec, SignalCodec


def predict(
    network: Network,
    codec: Codec[Any, Answer],
    source: Any,
    /,
    *,
    backend: str = "auto",
    device: str = "auto",
    **options: Any,
) -> Answer:
    """Return the joint answer of all runs to the data in `source`. The options are those of the codec's `read`."""
    responder = codec.responder(network, backend, device)
    data = codec.read(source, network, **options)
    outputs = (responder.respond(batch) for batch in codec.encode(data, network))
    return codec.decode(data, outputs, responder.engine)


def stored_codec(arrays: Arrays, folder: Path) -> Codec[Any, Any]:
    """Restore the codec of a run folder, by the kind that the folder states."""
    require(KIND in arrays, f"{folder} holds no classifier. Train one with +experiment=classify")
    kinds = {each.kind: each for each in _CODECS}
    kind = str(arrays[KIND])
    require(kind in kinds, f"{folder} is damaged: its {KIND} is {kind!r}, and not one of {', '.join(kinds)}")
    return kinds[kind].from_arrays(arrays)


def classify(network: Network, task: Task, data: str | Path | Spikes, **options: Any) -> Prediction:
    """Label new trials with networks that were trained on `task`, a drawn task of labelled trials.

    `data` is a file, `Spikes`, or for a model of features a DataFrame.

    The options are `spikes=True` to keep the output spikes, `backend`, `device`, and those of `read_spikes`.
    """
    if not isinstance(task, LabelledTask):
        raise InputError("classify needs the task that Decoding.draw or Classification.draw returned")
    return predict(network, task.codec, data, **options)


def predict_sequences(network: Network, task: Task, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
    """Answer new sequences with networks that were trained on `task`, which `Sequences.draw` returned.

    `x` is a file or the inputs, in their own units. The options are `lengths`, `backend` and `device`.
    """
    if not isinstance(task, SequenceTask):
        raise InputError("predict_sequences needs the task that Sequences.draw returned")
    return predict(network, task.codec, x, y=y, **options)

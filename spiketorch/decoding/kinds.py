"""The kinds of labelled data. A stored model or a run folder states its kind by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from spiketorch.checks import require
from spiketorch.decoding.codec import KIND, Codec
from spiketorch.decoding.sequences.codec import SequenceCodec
from spiketorch.decoding.sequences.lags import Lags
from spiketorch.decoding.sequences.spec import Sequences
from spiketorch.decoding.sequences.stream import SequenceStream
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.decoder import SignalStream
from spiketorch.decoding.signals.spec import Regression
from spiketorch.decoding.stream import Stream
from spiketorch.decoding.task import DecodingSpec
from spiketorch.decoding.trials.classification import Classification
from spiketorch.decoding.trials.codec import TrialCodec
from spiketorch.decoding.trials.decoding import Decoding
from spiketorch.decoding.trials.stream import stream_of_trials
from spiketorch.decoding.trials.yinyang import YinYang
from spiketorch.model.network import Network
from spiketorch.statistics import Arrays


class Kind(NamedTuple):
    codec: type[Codec[Any, Any]]
    stream: Callable[[Network, Any, str], Stream]  # it takes the networks, their codec and the backend


KINDS = {
    TrialCodec.kind: Kind(TrialCodec, stream_of_trials),
    SequenceCodec.kind: Kind(SequenceCodec, SequenceStream),
    SignalCodec.kind: Kind(SignalCodec, SignalStream),
}
SPECS: dict[str, type[DecodingSpec]] = {
    each.task_name: each for each in (Classification, Decoding, YinYang, Sequences, Lags, Regression)
}


def spec_class(codec: Codec[Any, Any]) -> type[DecodingSpec]:
    """Return the class of the specs that read a user's data for this codec."""
    if isinstance(codec, TrialCodec):
        return Classification if codec.targets.any() else Decoding
    return Sequences if isinstance(codec, SequenceCodec) else Regression


def stored_codec(arrays: Arrays, source: object) -> Codec[Any, Any]:
    """Restore a codec, by the kind that the arrays state."""
    require(KIND in arrays, f"{source} holds no classifier. Train one with +experiment=classify")
    kind = str(arrays[KIND])
    require(kind in KINDS, f"{source} is damaged: its {KIND} is {kind!r}, and not one of {', '.join(KINDS)}")
    return KINDS[kind].codec.from_arrays(arrays)

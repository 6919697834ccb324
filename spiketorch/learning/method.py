"""Holds the choices of learning together, and checks that their combination makes sense."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from spiketorch.checks import Count, checked, require
from spiketorch.learning.optimizers import Optimizer, PlainSum
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import ReSuMe, Rule
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.per_run import PerRun

HiddenRule: TypeAlias = PerRun[Scaling] | PerRun[Surrogate] | Literal["frozen"]


def _each(value: Any) -> Sequence[Any]:
    return value if isinstance(value, Sequence) and not isinstance(value, str) else [value]


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a batch learns. The defaults are the paper's. Numbers may differ between runs, but the kinds may not."""

    rule: PerRun[Rule] | None = field(default_factory=ReSuMe)  # None: the loss of a readout
    hidden: Any = field(default_factory=Scaling)  # a `HiddenRule`
    optimizer: PerRun[Optimizer] = field(default_factory=PlainSum)
    regularizer: PerRun[Regularizer] = field(default_factory=Regularizer)
    patience: int | None = None  # a run stops after so many epochs without a better validation score

    def __post_init__(self) -> None:
        checked("patience", self.patience, Count | None)
        require(all(isinstance(x, Regularizer) for x in _each(self.regularizer)), "regularizer must be a Regularizer")
        require(
            self.hidden == "frozen" or set(map(type, _each(self.hidden))) in ({Scaling}, {Surrogate}),
            'hidden_rule must be a Surrogate, a Scaling or "frozen", and of the same kind for all runs',
        )
        optimizers = _each(self.optimizer)
        require(
            optimizers and all(isinstance(each, Optimizer) for each in optimizers), "optimizer must be Adam or PlainSum"
        )
        require(
            len({(type(each), each.batch, each.schedule) for each in optimizers}) == 1,
            "the runs of one batch must share the kind of optimizer, its batch and its schedule. Use --multirun",
        )

    def with_given(self, *, scaling: Any = None, hidden_rule: Any = None, **others: Any) -> "Method":
        """Return this method with those arguments of `fit` that are not None."""
        require(scaling is None or hidden_rule is None, "scaling is one kind of hidden_rule: give only one of the two")
        given = others | {"hidden": scaling if hidden_rule is None else hidden_rule}
        return replace(self, **{name: each for name, each in given.items() if each is not None})

    def changes_hidden_by(self, kind: type) -> bool:
        return isinstance(_each(self.hidden)[0], kind)

    @property
    def shared_optimizer(self) -> Optimizer:
        """The first run's optimiser, for the settings that all runs share: its kind, `batch` and `schedule`."""
        return _each(self.optimizer)[0]

    @property
    def regularizes(self) -> bool:
        return any(_each(self.regularizer))

    @property
    def averages(self) -> bool:
        """Whether any run keeps a running average of its parameters."""
        return any(each.average for each in _each(self.optimizer))

    def is_local(self, hidden_layers: int) -> bool:
        """Whether this is the paper's learning.

        It sums a window's updates once an epoch, and backpropagates nothing.
        """
        plain = set(_each(self.optimizer)) == {PlainSum()} and not self.regularizes
        return plain and self.rule is not None and not (hidden_layers and self.changes_hidden_by(Surrogate))

    def require_compatible(self, readout: bool, hidden_layers: int, has_trains: bool, has_validation: bool) -> None:
        """Refuse a choice that does not fit the network or the task."""
        require(
            has_validation or not self.patience,
            f"patience={self.patience} needs a validation set. Set task.validation_fraction or task.validation_path",
        )
        require(
            hidden_layers or not self.regularizes,
            "regularizer.dropout and rate_penalty act on hidden layers, and there is none. Set them to 0",
        )
        require(
            self.changes_hidden_by(Surrogate) or not any(each.rate_penalty for each in _each(self.regularizer)),
            "regularizer.rate_penalty needs hidden layers that learn by gradient. "
            "Set hidden_rule=surrogate, or set it to 0",
        )
        require(
            self.rule is None or not readout,
            "a rule's window needs output spikes, but a class readout never fires. "
            "Set rule=cross_entropy (from Python: give no rule), or network.readout_gain=null",
        )
        require(self.rule is not None or readout, "rule=cross_entropy needs a class readout. Set network.readout_gain")
        require(
            readout or has_trains,
            "this task has no target trains for a rule's window. Use a class readout (rule=cross_entropy; from Python, "
            "readout_gain), or task=classification",
        )

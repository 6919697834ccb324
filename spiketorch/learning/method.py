"""Holds the three choices of learning together, and checks that their combination makes sense."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from spiketorch.checks import require
from spiketorch.learning.optimizers import Optimizer, PlainSum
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

    rule: PerRun[Rule] | None = field(default_factory=ReSuMe)  # None: a class readout's cross-entropy
    hidden: Any = field(default_factory=Scaling)  # a `HiddenRule`
    optimizer: PerRun[Optimizer] = field(default_factory=PlainSum)

    def __post_init__(self) -> None:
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

    def changes_hidden_by(self, kind: type) -> bool:
        return isinstance(_each(self.hidden)[0], kind)

    @property
    def shared_optimizer(self) -> Optimizer:
        """The first run's optimiser, for the settings that all runs share: its kind, `batch` and `schedule`."""
        return _each(self.optimizer)[0]

    def is_local(self, hidden_layers: int) -> bool:
        """Whether this is the paper's learning.

        It sums a window's updates once an epoch, and backpropagates nothing.
        """
        plain = set(_each(self.optimizer)) == {PlainSum()}
        return plain and self.rule is not None and not (hidden_layers and self.changes_hidden_by(Surrogate))

    def require_compatible(self, readout: bool, classes: int, has_trains: bool) -> None:
        """Refuse a loss that does not fit the network's output or the task's targets."""
        require(
            self.rule is None or not readout,
            "a rule's window needs output spikes, but a class readout never fires. "
            "Set rule=cross_entropy (from Python: give no rule), or network.readout_gain=null",
        )
        require(self.rule is not None or readout, "rule=cross_entropy needs a class readout. Set network.readout_gain")
        require(classes > 1 or not readout, "a class readout needs a task with two classes or more")
        require(
            readout or has_trains,
            "this task has no target trains for a rule's window. Use a class readout (rule=cross_entropy; from Python, "
            "readout_gain), or task=classification",
        )

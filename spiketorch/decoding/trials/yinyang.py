"""The Yin-Yang task of Kriener, Göltz & Petrovici 2022: three classes of points that no line can separate."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np

from spiketorch.checks import Bound, Positive, require, whole_steps
from spiketorch.decoding.codec import decisions
from spiketorch.decoding.outputs import Batch
from spiketorch.decoding.trials.spec import LabelledSpec, Part, TimeGrid
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.io.reading import read_trials
from spiketorch.rng import Rng
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Evaluation

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features

_CLASSES = ("dot", "yang", "yin")
_PIXELS = 121  # a side of the picture of the decisions


def classes_of(points: np.ndarray) -> np.ndarray:
    """Return the class (dot, yang or yin) of points `[n, 2]` in the disc of radius 0.5 around (0.5, 0.5)."""
    left, right = (np.hypot(points[:, 0] - centre, points[:, 1] - 0.5) for centre in (0.25, 0.75))
    yang = (left <= 0.25) | ((points[:, 1] > 0.5) & (right > 0.25))
    return np.where(np.minimum(left, right) < 0.1, 0, np.where(yang, 1, 2))


def _generated(count: int, rng: Rng, name: str) -> "Features":
    """Draw `count` labelled points. The classes take turns, and each is uniform over its region."""
    from spiketorch.io.layouts.features import Features

    points = rng.uniform(8 * count + 1000, 2)[0]  # 6% of the square are the dots
    points = points[np.hypot(*(points - 0.5).T) < 0.5]
    labels = np.arange(count) % 3
    classes = classes_of(points)
    values = np.empty((count, 2))
    for label in range(3):
        values[label::3] = points[classes == label][: len(values[label::3])]
    names = tuple(map(str, range(count)))
    texts = tuple(_CLASSES[i] for i in labels)
    return Features(values=values, feature_names=("x", "y"), trial_names=names, labels=texts, _source=name)


class YinYangTask(LabelledTask):
    def figure_arrays(self, evaluation: Evaluation) -> dict[str, Any]:
        """Return the class that the first network gives each point of a grid."""
        engine = evaluation.engine
        backend = "torch" if engine.backend == "triton" else engine.backend  # its interpreter would take hours
        responder = self.codec.responder(evaluation.network.select([0]), backend, str(engine.device))
        pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, _PIXELS)] * 2), 2).reshape(-1, 2)
        distances = responder.respond(Batch(self.encoder.encode_values(pixels, 0))).values[0]
        regions = decisions(distances.numpy()).reshape(_PIXELS, _PIXELS)
        return {"regions": regions.astype(np.int8), "points": self._values}

    def analysis(self, arrays: Arrays) -> Analysis:
        return super().analysis(arrays) | Analysis(figures=("regions",))


@dataclass(frozen=True, kw_only=True)
class YinYang(LabelledSpec):
    """The Yin-Yang task. Times are in ms.

    Each of five inputs fires once: at x, 1 - x, y and 1 - y times `duration`, and a bias at 0. `path` and `test_path`
    are tables with the columns x, y and label. Without them, the points are drawn from the seed.
    """

    points: Annotated[int, Bound(lambda x: 6 <= x <= 10**6, "from 6 to 1,000,000")] = 5000
    """The number of points that are drawn for the training."""
    test_points: Annotated[int, Bound(lambda x: 1 <= x <= 10**6, "from 1 to 1,000,000")] = 1000
    """The number of points that are drawn for the test."""
    duration: Positive = 120.0  # ms within which the inputs fire
    tail: Positive = 60.0  # ms for which a trial goes on after `duration`
    dt: Positive = 1.0  # ms: the length of a step
    logistic: bool = False
    balance_classes: bool = False

    task_name: ClassVar[str] = "yinyang"
    _generates_data: ClassVar[bool] = True
    _task_class: ClassVar[type[LabelledTask]] = YinYangTask
    _mirrored: ClassVar[bool] = True

    @cached_property
    def _parts(self) -> list[Part]:
        return self._read(0)

    def _read(self, seed: int) -> list[Part]:
        rng = Rng.of(seed, 1)
        given = read_trials(self.path, self, ("x", "y")) if self.path else self.spikes
        require(given or not self.test_groups, "task.test_groups needs a table of points in task.path")
        test = None if given else _generated(self.test_points, rng.fork("test points"), "generated test points")
        parts = self._with_others(given or _generated(self.points, rng.fork("points"), "generated points"), test)
        for data, _ in parts:
            values = getattr(data, "values", np.array(np.nan))
            require(((values >= 0) & (values <= 1)).all(), f"{data._source} must have the columns x and y, from 0 to 1")
        return parts

    def _parts_for(self, seed: int) -> list[Part]:
        return self._parts if self.path or self.spikes else self._read(seed)

    def _make_time_grid(self) -> TimeGrid:
        window, tail = (whole_steps(f"task.{name}", getattr(self, name), self.dt) for name in ("duration", "tail"))
        return TimeGrid(self.dt, 0.0, window, np.arange(window + tail)[:, None] == 0)

    def _ranges(self, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(2), np.ones(2)

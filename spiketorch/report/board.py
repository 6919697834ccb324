"""What TensorBoard shows of a run. A step is an epoch, counted from 0."""

import functools
import io
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from spiketorch.cells import StoredCell
from spiketorch.report import event_files as events
from spiketorch.statistics import Arrays, curve_shape, error_name, mean_of_known, measures, without

RATES = "spikes_per_step/"  # begins the tags of hidden layers' rates. It is the unit of `regularizer.max_rate`
_POINTS_OF_A_SWEEP = 20_000  # cells x epochs. A larger sweep gets only every n-th epoch, since writing is slow
_CELLS_WITH_HISTOGRAMS = 100
_COLOURS = np.array([[0, 0, 0], [0, 114, 178], [213, 94, 0], [0, 158, 115]], np.uint8)  # input, hidden, output, target
_RASTER_ROWS = 40  # at most, for a layer
_RASTER_COLUMNS = 400  # at most, for a trial


class Board:
    """Writes the TensorBoard events of a job's remaining `epochs`. It leaves out the measures in `hidden`.

    Each cell of a sweep is a TensorBoard run of its own, in a folder such as `cell_003`.
    """

    def __init__(self, folder: Path, settings: str, *, epochs: range, cells: int, hidden: Collection[str]) -> None:
        self._folder = folder
        self._first_epoch = epochs.start
        self._settings = settings
        self._cells = cells
        self._hidden = hidden
        self._stride = 1 if cells == 1 else max(1, cells * epochs.stop // _POINTS_OF_A_SWEEP)

    @functools.cached_property
    def _file(self) -> events.EventFile:
        file = events.EventFile(self._folder, purge_step=self._first_epoch)
        file.write([(self._first_epoch, [events.plain_text("settings", self._settings)])])
        return file

    @functools.cached_property
    def _cell_files(self) -> list[events.EventFile]:
        main = self._file  # it shows the settings of a sweep too
        if self._cells == 1:
            return [main]
        return [events.EventFile(self._folder / _name(cell), self._first_epoch) for cell in range(self._cells)]

    def _means_of_cells(self, values: np.ndarray) -> np.ndarray:
        """Turn `[..., runs]` into `[..., cells]`."""
        return mean_of_known(values.reshape(*values.shape[:-1], self._cells, -1))

    def add_epochs(self, first: int, curves: Arrays) -> None:
        written = slice(-first % self._stride, None, self._stride)
        steps = range(first, first + curve_shape(curves)[0])[written]
        if not steps:
            return
        shown = without(measures(curves), self._hidden)
        tags = list(map(_tag, shown))
        means = np.stack([self._means_of_cells(each[written]) for each in shown.values()], 2)
        for file, rows in zip(self._cell_files, means.swapaxes(0, 1).tolist(), strict=True):
            file.write(zip(steps, (events.scalars(dict(zip(tags, row, strict=True))) for row in rows), strict=True))

    def add_snapshot(self, step: int, curves: Arrays, sample: Arrays, rasters: Sequence[np.ndarray]) -> None:
        """Write histograms of the runs' last errors and of the arrays in `sample`, and the first run's raster plot."""
        shown = without(measures(curves), self._hidden)
        spreads = {f"spread/{name}": shown[name][-1] for name in (error_name(curves), "le") if name in shown}
        runs = curve_shape(curves)[1] // self._cells
        for cell, file in enumerate(self._cell_files[:_CELLS_WITH_HISTOGRAMS]):
            parts = {tag: each[cell * runs : (cell + 1) * runs] for tag, each in (spreads | dict(sample)).items()}
            own = {tag: each for tag, each in parts.items() if len(each)}
            rates = {f"{tag}/mean": float(each.mean()) for tag, each in own.items() if tag.startswith(RATES)}
            values = [events.histogram(tag, each) for tag, each in own.items()] + events.scalars(rates)
            if rasters and cell == 0:
                values.append(events.image("raster", _raster(rasters)))
            file.write([(step, values)])

    def add_scores(self, step: int, scores: Arrays) -> None:
        """Write the mean of each score `[runs]`, under its name."""
        means = {tag: self._means_of_cells(each) for tag, each in scores.items()}
        for cell, file in enumerate(self._cell_files):
            file.write([(step, events.scalars({tag: each[cell] for tag, each in means.items()}))])

    def add_picture(self, tag: str, step: int, png: bytes) -> None:
        self._file.write([(step, [events.image(tag, png)])])

    def add_sweep(self, step: int, cells: Sequence[StoredCell], scores: Arrays) -> None:
        """Write each cell's swept values and final scores, which fill the HParams view."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        for cell, file in zip(cells, self._cell_files, strict=True):
            trial_id = (self._folder.parent / _name(cell.number)).as_posix()  # the view averages those with one id
            file.write([(0, hparams_pb(cell.values, trial_id=trial_id).value)])
        shown = without(scores, self._hidden)
        self.add_scores(step, {f"final/{_with_unit(name)}": each for name, each in shown.items()})


def _name(cell: int) -> str:
    return f"cell_{cell:03}"


def _with_unit(measure: str) -> str:
    return re.sub("^((first_)?rate)/", r"\1_in_hz/", measure)


def _tag(measure: str) -> str:
    if "/" in measure:
        return _with_unit(measure)
    return measure.replace("_", "/", 1) if measure.startswith(("train_", "validation_", "test_")) else f"test/{measure}"


def _raster(layers: Sequence[np.ndarray]) -> bytes:
    """Draw a PNG with the patterns side by side. From the top, it shows the inputs, each layer and the targets."""
    bands = []
    for spikes, colour in zip(layers, _COLOURS[[0, *[1] * (len(layers) - 3), 2, 3]], strict=True):
        if spikes.dtype != bool:  # real numbers
            spikes = spikes > spikes.mean() + spikes.std()
        starts = np.arange(0, spikes.shape[1], -(-spikes.shape[1] // _RASTER_COLUMNS))
        shown = np.logical_or.reduceat(spikes[:, :, :_RASTER_ROWS], starts, 1).transpose(2, 0, 1)
        pixels = np.where(shown[..., None], colour, np.uint8(255))
        framed = np.pad(pixels, ((0, 1), (0, 0), (0, 2), (0, 0)), constant_values=215)
        bands.append(framed.reshape(len(framed), -1, 3))
    png = io.BytesIO()
    Image.fromarray(np.concatenate(bands).repeat(6, 0).repeat(2, 1)).save(png, "PNG", compress_level=1)
    return png.getvalue()

"""What TensorBoard shows of a run. A step is an epoch, counted from 0."""

import functools
import io
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from spiketorch.report import event_files as events
from spiketorch.statistics import Arrays, curve_shape, error_name, mean_of_known, measures, sweep_cells, without

_COLOURS = np.array([[0, 0, 0], [0, 114, 178], [213, 94, 0], [0, 158, 115]], np.uint8)  # input, hidden, output, target
_RASTER_ROWS = 40  # at most, for a layer
_RASTER_COLUMNS = 400  # at most, for a trial


class Board:
    """Writes one run's TensorBoard events, from `epoch` on. It leaves out the measures in `hidden`."""

    def __init__(self, folder: Path, epoch: int, settings: str, hidden: Collection[str]) -> None:
        self._folder = folder
        self._epoch = epoch
        self._settings = settings
        self._hidden = hidden

    @functools.cached_property
    def _file(self) -> events.EventFile:
        file = events.EventFile(self._folder, purge_step=self._epoch)
        file.write([(self._epoch, [events.plain_text("settings", self._settings)])])
        return file

    def add_epochs(self, first: int, curves: Arrays) -> None:
        means = {
            _tag(name): mean_of_known(each).tolist() for name, each in without(measures(curves), self._hidden).items()
        }
        rows = (dict(zip(means, row, strict=True)) for row in zip(*means.values(), strict=True))
        self._file.write(enumerate(map(events.scalars, rows), first))

    def add_snapshot(self, step: int, curves: Arrays, sample: Arrays, rasters: Sequence[np.ndarray]) -> None:
        """Write histograms of the runs' last errors and of the arrays in `sample`, and a raster plot."""
        shown = without(measures(curves), self._hidden)
        spreads = {f"spread/{name}": shown[name][-1] for name in (error_name(curves), "le") if name in shown}
        rates = {f"{tag}/mean": float(each.mean()) for tag, each in sample.items() if tag.startswith("rates/")}
        values = [events.histogram(tag, each) for tag, each in (spreads | dict(sample)).items()]
        values += events.scalars(rates)
        if rasters:
            values.append(events.image("raster", _raster(rasters)))
        self._file.write([(step, values)])

    def add_scalars(self, step: int, values: dict[str, float]) -> None:
        self._file.write([(step, events.scalars(values))])

    def add_picture(self, tag: str, step: int, png: bytes) -> None:
        self._file.write([(step, [events.image(tag, png)])])

    def add_sweep(self, arrays: Arrays) -> None:
        """Write a TensorBoard run for each cell of a sweep, which fills the HParams view."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._file.write([])  # a run without epochs shows its settings
        epochs, _ = curve_shape(arrays)
        for number, (values, estimates) in enumerate(sweep_cells(arrays) if epochs else ()):
            name = f"cell_{number:03}"
            shown = without(estimates, self._hidden)
            final = events.scalars({f"final/{measure}": each.mean for measure, each in shown.items()})
            file = events.EventFile(self._folder / name, purge_step=0)
            file.write([(0, hparams_pb(values, trial_id=name).value), (epochs - 1, final)])


def _tag(measure: str) -> str:
    if "/" in measure:
        return measure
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

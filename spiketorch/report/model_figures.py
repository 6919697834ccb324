"""The figures of a saved model. It holds the networks and their learning curves, but none of its data."""

import numpy as np

from spiketorch.model.network import chain_of, values_by_layer
from spiketorch.model.parameters import WEIGHTS
from spiketorch.model.stored import as_arrays
from spiketorch.report.run_figures import NamedFigures, run_figures
from spiketorch.statistics import curve_shape
from spiketorch.trained.model import Model


def model_figures(model: Model) -> NamedFigures:
    """Draw them from arrays like those of a run folder.

    A sweep from Python need not be a grid of numbers. Then only one cell is drawn, which the figures' names state.
    """
    model = model.select(np.argsort(model.recipe.cell_of_run, kind="stable").tolist())
    if len(model.cells) > 1 and not _is_grid(model):
        cell = model.best_cell() or 0
        yield from ((f"{name}_of_cell_{cell}", figure) for name, figure in model_figures(model.answering(cell)))
        return
    shared, by_run = as_arrays(model.network)
    arrays = shared | by_run | model.curves
    is_trained = curve_shape(model.curves)[0] > 0
    names = ["weights", *["learning_curves"] * is_trained]
    if len(model.cells) > 1:
        arrays["sweep_names"] = np.array(list(model.cells[0]))
        arrays["sweep_values"] = np.array([list(each.values()) for each in model.cells], float)
        names += ["sweep"] * is_trained
    if any(name.startswith("learned_delays") for name in arrays):
        names.append("delays")
    first_cell = model.answering(0).network
    for layer, stored in zip(chain_of(first_cell).layers, values_by_layer(first_cell), strict=True):
        arrays[f"weight_sample/{layer.population.name}"] = layer.learned_values(stored)[WEIGHTS].numpy().ravel()
    yield from run_figures(arrays | {"measures": np.array(list(model.curves)), "figures": np.array(names)})


def _is_grid(model: Model) -> bool:
    has_numbers = all(isinstance(value, int | float) for cell in model.cells for value in cell.values())
    return has_numbers and len(set(np.bincount(model.recipe.cell_of_run))) == 1

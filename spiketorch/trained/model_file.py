"""A model as one `.npz` file: its arrays, and its settings as JSON. No code is imported or run to open it."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spiketorch.atomic import atomic_write
from spiketorch.checks import InputError, note, require
from spiketorch.decoding.codec import Codec, codec_arrays
from spiketorch.decoding.kinds import stored_codec
from spiketorch.model.network import Network
from spiketorch.model.stored import as_arrays, from_arrays
from spiketorch.statistics import numbered_arrays
from spiketorch.trained.recipe import Recipe

FORMAT_VERSION = 1  # of this file. Run folders have a version of their own
_HEADER = "model"
_DAMAGE = OSError, ValueError, EOFError, TypeError, LookupError, AttributeError, zipfile.BadZipFile, zlib.error


class Content(NamedTuple):
    """The fields of `Model`."""

    network: Network
    codec: Codec[Any, Any]
    recipe: Recipe
    curves: dict[str, np.ndarray]


def write(path: Path, content: Content) -> None:
    shared, by_run = as_arrays(content.network)
    for texts in numbered_arrays(by_run, "neurons"):
        neuron = json.loads(texts[0])
        if "step" in neuron and neuron["step"] is None:
            note(f"the step of the neuron {neuron['name']} cannot be traced, so {path} holds its weights but not it")
    recipe = content.recipe
    header = {"settings": recipe.settings, "cells": recipe.cells, "curves": list(content.curves)}
    arrays: dict[str, Any] = shared | by_run | codec_arrays(content.codec)
    arrays |= {f"curve_{index}": each for index, each in enumerate(content.curves.values())}
    arrays |= {"dt": content.network.dt, "cell_of_run": recipe.cell_of_run, _HEADER: json.dumps(header).encode()}
    with atomic_write(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def read(path: Path) -> Content:
    require(not path.is_dir(), f"{path} is a folder. Open it with load_run(folder).model")
    require(path.is_file(), f"{path} does not exist. Name a file that Model.save has written")
    require(zipfile.is_zipfile(path), f"{path} is damaged, or is no file that Model.save has written")
    try:
        with np.load(path, allow_pickle=False) as file:
            require(_HEADER in file, f"{path} is no file that Model.save has written")
            arrays = dict(file)
        version = int(arrays["format_version"])
        require(
            version <= FORMAT_VERSION,
            f"{path} has format version {version}, newer than this spiketorch reads ({FORMAT_VERSION}). "
            "Upgrade spiketorch",
        )
        return _content(arrays, path)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _content(arrays: dict[str, np.ndarray], path: Path) -> Content:
    header = json.loads(arrays[_HEADER].item())
    network = from_arrays(arrays, path)
    codec = stored_codec(arrays, path)
    cells = tuple(dict(each) for each in header["cells"])
    recipe = Recipe(settings=dict(header["settings"]), cells=cells, cell_of_run=arrays["cell_of_run"])
    curves = dict(zip(header["curves"], numbered_arrays(arrays, "curve"), strict=True))
    fits = (
        recipe.cell_of_run.shape == (network.runs,),
        np.array_equal(np.unique(recipe.cell_of_run), np.arange(len(cells))),
        all(each.ndim == 2 and each.shape[1] == network.runs for each in curves.values()),
        len(codec.coding().scaling) in (1, network.runs),
        not codec.classes or network.sizes[-1] % len(codec.classes) == 0,
        not (codec.classes and network.readout_gain) or network.sizes[-1] == len(codec.classes),
    )
    require(all(fits), f"{path} is damaged: its networks, its codec and its settings do not fit together")
    return Content(network=network, codec=codec, recipe=recipe, curves=curves)

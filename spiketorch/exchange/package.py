"""The package `nir` is an extra, so it is imported only when it is needed."""

import importlib
from typing import Any

from spiketorch.checks import InputError

PREFIX = "spiketorch_"  # of each name in the metadata of a graph or a node
MS = 1000  # in a second, which is the unit of time in a NIR graph


def nir_package() -> Any:
    try:
        return importlib.import_module("nir")
    except ImportError as error:
        raise InputError("NIR needs the package nir. Install it with: pip install 'spiketorch[nir]'") from error

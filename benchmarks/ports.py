"""The three ports of `notebooks/from_snntorch.ipynb` must be as accurate as their originals."""

import importlib.util
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measures import Row

_NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "from_snntorch.ipynb"


def ports(options: Namespace) -> Iterator[Row]:
    if not importlib.util.find_spec("snntorch"):
        return
    os.environ["MPLBACKEND"] = "agg"
    cells, found = json.loads(_NOTEBOOK.read_text("utf-8"))["cells"], dict[str, Any]()
    code = "\n".join("".join(each["source"]) for each in cells if each["cell_type"] == "code")
    exec(code.replace("%matplotlib inline", ""), found)
    for name in found["networks"]:
        (theirs, their_seconds), (ours, seconds) = (found["results"][name, each] for each in ("snnTorch", "spiketorch"))
        measured = f"{seconds:.1f} s; snnTorch {min(theirs):.1f}% in {their_seconds:.1f} s"
        yield Row(f"{name}, the worst of three seeds", measured, min(ours), "%", at_least=round(min(theirs) - 1, 2))

"""Teach hundreds of spiking neural networks at once to fire precisely timed spikes.

The names in `__init__.pyi` are the supported interface. Each is imported on first use, so that the
commands can report a mistake or an interruption before torch has loaded.
"""

import lazy_loader

from spiketorch import moved as _moved

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_moved.keep_importable()

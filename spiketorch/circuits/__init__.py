"""Circuits of spiking neurons that learn online, by any local rule, in many runs at once.

The names in `__init__.pyi` are the supported interface. Each is imported on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

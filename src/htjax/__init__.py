"""Adaptive control and online learning over many random plants, in JAX.

The names are listed in `__init__.pyi` and imported on first use, so that `htjax --help` does not
wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"

"""Multicommodity flow models in Pyomo, solved by decomposition with a certificate."""

import lazy_loader as _lazy

__version__ = "0.1.0"

# The stub beside this file lists the public names. Each is imported on first use, so that
# `import manyflow` is instant, and Pyomo, Numba and pandas load only when they are needed.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

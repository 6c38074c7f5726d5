"""Regression on MEG/EEG covariance matrices with Riemannian geometry."""

import lazy_loader

__version__ = "0.5.0"

# The names are listed in __init__.pyi, and imported on first use: so the command starts at once,
# and the models load without MNE.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

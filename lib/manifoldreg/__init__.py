"""Regression on MEG/EEG covariance matrices with Riemannian geometry."""

import lazy_loader

from manifoldreg import _released  # noqa: F401 (it keeps the import paths of earlier releases)

__version__ = "0.4.0"

# The names are listed in __init__.pyi, and imported on first use: so the command starts at once,
# and the models load without MNE.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

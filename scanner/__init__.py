"""What the twin and the real scanner share, from trajectory to colour image."""

import lazy_loader

# The names are listed in __init__.pyi and load on first use, so that start-up stays quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

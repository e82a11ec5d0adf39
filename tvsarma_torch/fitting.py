"""Version 0.1.0 had a package of this name, where its pickles look for the parts of a fit."""

import sys

from .inputs import panel, settings
from .posterior import alerts, result
from .storage import fits

_MOVED = {"alerts": alerts, "panel": panel, "result": result, "settings": settings, "storage": fits}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})

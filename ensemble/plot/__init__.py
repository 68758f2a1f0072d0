"""Figures of results.

Each function takes `ax=`, returns the Axes and changes no global Matplotlib setting.
Legends sit outside the data and inside the figure, so a plain `savefig` shows them whole, even
after a resize. That figure's `savefig` embeds TrueType fonts in PDF and PostScript files.
Valid mathematics between dollar signs is typeset, and any other text is shown as typed.
"""

from ensemble.plot._basins import basins
from ensemble.plot._diagram import diagram
from ensemble.plot._field import field
from ensemble.plot._orbit_diagram import orbit_diagram
from ensemble.plot._portrait import phase_portrait
from ensemble.plot._regimes import regimes
from ensemble.plot._sensitivity import sensitivity
from ensemble.plot._trajectories import trajectories

__all__ = [
    "basins",
    "diagram",
    "field",
    "orbit_diagram",
    "phase_portrait",
    "regimes",
    "sensitivity",
    "trajectories",
]

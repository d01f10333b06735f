from .backend import Twin as Twin
from .replay import simulate_again as simulate_again
from .rig.rig import VirtualRig as VirtualRig

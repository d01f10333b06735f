"""The two commercial tracers of the Rapid TAURUS paper, at its 10 kHz and 15 mT.

Only tau is the paper's, from its line scan. Diameter and saturation are assumed: effective values
that give Vivotrax the wider response, and about the signal of Perimag diluted 10.5 times.
"""

from phantoms.particle import MU0, Particle

PERIMAG = Particle(diameter=25e-9, saturation=0.3 / MU0, tau=1.94e-6)
VIVOTRAX = Particle(diameter=28e-9, saturation=0.14 / MU0, tau=2.82e-6)

# Iron as sold, in kg/m^3, which is also mg/mL.
PERIMAG_CONCENTRATION = 17.0
VIVOTRAX_CONCENTRATION = 5.5

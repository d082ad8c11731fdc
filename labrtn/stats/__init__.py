"""Statistics of defects, threshold shifts and lifetimes.

Every function takes arrays or pandas tables, and returns a result that prints as text and has `table()` and
`warnings`. Units are SI, temperatures are in degrees Celsius, and every interval is a 95% interval. Nothing
here reads a run: `labrtn.reports` does that, and calls these functions.

- `distributions` fits amplitudes, time constants, defect counts and total shifts.
- `bti` analyzes stress and recovery: the defect population, single defects, and the lifetime in use.
- `rtn` locates RTN traps in the oxide.
- `rings` estimates the defects of one transistor from ring oscillators.
"""

from labrtn.stats.bti import fit_bti
from labrtn.stats.bti.defects.export import population_yaml
from labrtn.stats.bti.defects.population import fit_population
from labrtn.stats.bti.defects.power_law import fit_power_law
from labrtn.stats.bti.tdds.spectroscopy import find_defects
from labrtn.stats.distributions.amplitudes import fit_amplitudes
from labrtn.stats.distributions.area import fit_area_scaling
from labrtn.stats.distributions.compound import DefectCentric
from labrtn.stats.distributions.counts import fit_counts
from labrtn.stats.distributions.defect_centric import fit_defect_centric
from labrtn.stats.distributions.distribution import AmplitudeDistribution
from labrtn.stats.distributions.time_constants import fit_time_constants
from labrtn.stats.rings.ranges import fit_ring_oscillators
from labrtn.stats.rtn.location import locate_traps

__all__ = [
    "AmplitudeDistribution",
    "DefectCentric",
    "find_defects",
    "fit_amplitudes",
    "fit_area_scaling",
    "fit_bti",
    "fit_counts",
    "fit_defect_centric",
    "fit_population",
    "fit_power_law",
    "fit_ring_oscillators",
    "fit_time_constants",
    "locate_traps",
    "population_yaml",
]

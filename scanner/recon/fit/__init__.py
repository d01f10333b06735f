"""The "fit" estimator: tau from the signal and the known path alone. docs/fit.md derives it."""

from scanner.recon.fit.periods import RecordFit, fit_periods, fit_record
from scanner.recon.fit.tau_map import TauMap, default_pool_width, fit_map

__all__ = ["RecordFit", "TauMap", "default_pool_width", "fit_map", "fit_periods", "fit_record"]

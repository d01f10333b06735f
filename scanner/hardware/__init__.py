"""The real back end: an NI DAQ card and a Velmex stage."""

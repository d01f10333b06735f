"""Settings files: scanners, phantoms, trajectories, hardware and studies in TOML."""

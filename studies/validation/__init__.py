"""Holding the twin against a measured scan, and calibrating it on that scan."""

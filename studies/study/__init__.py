"""Scripted comparisons: cases, the workers that run them, and their table."""

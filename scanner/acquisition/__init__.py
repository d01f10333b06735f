"""Running a plan on a back end, and keeping what it records."""

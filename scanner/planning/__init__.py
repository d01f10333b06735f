"""From a trajectory to a plan: the path in time, its cost and its broken limits."""

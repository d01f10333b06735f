"""How fast the twin and the reconstruction are, and how much memory they take."""

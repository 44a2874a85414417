"""Capacity design: Sasaki, Asakura and Kawasaki (1986), and Sections 4 and 5 of Dantzig et al. (1976)."""

"""Traffic assignment: Sections 2 and 3 of Dantzig et al. (1976), and Section 2 of Sasaki et al. (1986)."""

"""Traffic assignment: Sections 2 and 3 of Dantzig, Maier and Lansdowne (1976), and Section 2 of Sasaki et al. (1986)."""

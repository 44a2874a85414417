"""Geographic decomposition and sub-area focusing: Section 6 of Dantzig, Maier and Lansdowne (1976)."""

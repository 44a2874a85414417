"""Dantzig, Maier and Lansdowne (1976): the comparisons that the report proposes but does not run."""

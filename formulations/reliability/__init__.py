"""Unblocked reliability: Sections 2 and 3 of Hou, Maruyama, Hirota and Kato."""

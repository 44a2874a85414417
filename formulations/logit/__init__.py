"""Logit route choice: Section 4 of Hou, Maruyama, Hirota and Kato."""

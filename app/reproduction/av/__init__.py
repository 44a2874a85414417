"""Conceição, Correia, van Arem and Tavares (2024): roads for automated vehicles."""

"""Roads for automated vehicles, after Conceição, Correia, van Arem and Tavares (2024)."""

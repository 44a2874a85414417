"""The methods for pricing, regulation and expansion."""

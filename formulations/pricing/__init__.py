"""The blocks of the pricing model of López-Ramos et al. (2019)."""

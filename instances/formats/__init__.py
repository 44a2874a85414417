"""One module for each format of networks, demand and results."""

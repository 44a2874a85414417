"""The choice of links to build."""

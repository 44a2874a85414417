"""The tables, figures and pictures of results."""

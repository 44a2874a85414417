"""López-Ramos, Nasini and Guarnaschelli (2019): tolls, hazmat access and new links."""

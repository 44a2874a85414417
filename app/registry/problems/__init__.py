"""One module for each problem, which holds its `ENTRY`. A module is registered by being here."""

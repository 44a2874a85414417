"""The solvers besides HiGHS and Ipopt. Each reads the model from a file, and is driven as its own manual says."""

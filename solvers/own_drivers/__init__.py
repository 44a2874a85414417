"""Drivers whose problem the user has edited through `drivers=`."""

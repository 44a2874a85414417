"""Instance types, readers, writers, generators and the bundled instances."""

from roadopt.instances.generators import pricing_instance
from roadopt.instances.instance import Expansion, Instance, VehicleClass
from roadopt.instances.loading import load
from roadopt.instances.saving import save
from roadopt.instances.towns import town

__all__ = ["Expansion", "Instance", "VehicleClass", "load", "pricing_instance", "save", "town"]

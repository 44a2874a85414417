"""The remarks that several problems add to their results."""

from roadopt.formulations.assignment.setting import class_tolls_and_access
from roadopt.instances import Instance

NO_TOLLS = "The model has no tolls, so those of the instance were ignored."
NO_VALUE_OF_TIME = "The instance has no value_of_time, so 1 was used."


def model_alone(reason: object = None) -> str:
    """`reason` is how the edit reaches into the drivers' own problem, where other edits need not."""
    why = f" in the drivers' part ({reason})" if reason else ""
    return f"The model was edited{why}, so the model alone was used. The objective and the flows are its own."


def idle_tolls(instance: Instance) -> list[str]:
    valued = instance.value_of_time or any(vehicle.value_of_time for vehicle in instance.classes)
    tolled = (
        instance.links.filter(regex="^toll(_|$)").notna().any(axis=None) and class_tolls_and_access(instance)[0].any()
    )
    return ["The instance has no value_of_time, so its tolls do not steer drivers."] * bool(tolled and not valued)


def credit(instance: Instance) -> list[str]:
    return [f"Source: {instance.source}"] if instance.source else []

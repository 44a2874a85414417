"""What a result says of the pairs that were dropped for want of a route."""

import pandas as pd

from roadopt.instances.errors import listing
from roadopt.result import Result


def add_dropped(result: Result, dropped: pd.DataFrame) -> None:
    """`dropped` is the table that `without_stranded` returns."""
    trips = float(dropped["trips"].sum())
    result.tables["dropped"], result.figures["dropped_trips"] = dropped, trips
    if len(dropped):
        ends = dropped[["origin", "destination"]].drop_duplicates().itertuples(index=False)
        names = listing([f"from {origin} to {destination}" for origin, destination in ends])
        result.notes.append(
            f"{trips:,.6g} trips have no route and were dropped: {names}. The table dropped lists them."
        )

"""Links that a format closes to some classes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from roadopt.instances.errors import listing
from roadopt.instances.files import Source
from roadopt.instances.reading import Reading


def class_names(demand: pd.DataFrame, reading: Reading) -> list[str]:
    """As the instance will have them."""
    named = demand["class"].dropna().unique().tolist() if "class" in demand else []
    return reading.classes or named or ["all"]


def with_closures(links: pd.DataFrame, closed: Mapping[str, np.ndarray], column: str, source: Source) -> pd.DataFrame:
    """Add `open_<class>` for each class to which the `column` closes a link, unless the table has it already."""
    new = {name: each for name, each in closed.items() if each.any() and f"open_{name}" not in links}
    counts = [f"{each.sum():,} links to the class {name}" for name, each in new.items()]
    source.used(f"{column} closes {listing(counts, 12) or 'no further link'}", about=[column])
    return links.assign(**{f"open_{name}": (~each).astype(int) for name, each in new.items()})

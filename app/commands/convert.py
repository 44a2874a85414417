"""From one format to another."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from roadopt.instances import Instance, load
from roadopt.instances.errors import check_choice
from roadopt.instances.saving import FORMATS, write_instance
from roadopt.result import Folder


def convert(
    instance: Instance | Folder,
    *,
    out: Folder,
    to: str = "csv",
    trips: Folder | pd.DataFrame | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write an instance into the folder `out` as `csv`, `tntp`, `gmns` or `geojson`, and return the files."""
    check_choice("format", to, FORMATS)
    return write_instance(load(instance, trips, columns=columns, assume=assume), Path(out), to)

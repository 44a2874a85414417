"""What a report is made of: sections of paragraphs, tables and pictures."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Table:
    """`name` is that of its CSV file, and the page leaves out a table that is not `shown`.

    A table that stands beside a paper's has `verdicts`: a row for each printed number, whose `position` is its
    row in `rows`, if it has one. The columns `keys` name its rows.
    """

    name: str
    caption: str
    rows: pd.DataFrame
    verdicts: pd.DataFrame | None = None
    keys: Sequence[str] = ()
    shown: bool = True


@dataclass(frozen=True)
class Picture:
    """`png` is in base 64, so that a run can return it and the page can hold it."""

    caption: str
    png: str

    @classmethod
    def of(cls, caption: str, figure: Figure) -> "Picture":
        return cls(caption, png_of(figure))


Part = str | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]


def png_of(figure: Figure) -> str:
    picture = io.BytesIO()
    # A map keeps its proportions and so leaves margins. Cropping them doubles the time to draw.
    is_map = not figure.axes[0].axison
    figure.savefig(picture, format="png", dpi=100, bbox_inches="tight" if is_map else None)
    return base64.b64encode(picture.getvalue()).decode()

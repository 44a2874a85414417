"""The lengths of GMNS links, held against the coordinates of their nodes."""

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.files import Source

# A road is hardly shorter than the straight line, and the typical road is not three times as long.
_SHORTEST, _LONGEST = 0.7, 3.0
_FOOT = 0.3048


def checked_lengths(links: pd.DataFrame, nodes: pd.DataFrame, unit: str, crs: str, source: Source) -> np.ndarray:
    """The stated lengths, with a warning if the coordinates disagree. Degrees fill in the blank ones."""
    length = links.reindex(columns=["length"])["length"].to_numpy(dtype=float)
    known = nodes.reindex(columns=["x", "y"]).astype(float).set_axis(nodes["node"].astype(str))
    place = (known["x"] + 1j * known["y"])[~known.index.duplicated()]
    start, end = (place.reindex(links[side].astype(str)).to_numpy(dtype=complex) for side in ("from", "to"))
    metres = units.metres(unit)
    with np.errstate(all="ignore"):
        degrees = units.could_be_degrees(place.to_numpy()) and (not crs or units.is_wgs84(crs))
        straight = units.metres_between(start, end) if degrees else np.abs(end - start)
        _compare(np.where((length > 0) & (straight > 0), length / straight, np.nan), unit, degrees, source)
        filled = np.isnan(length) & np.isfinite(straight)
        if metres and degrees and units.is_wgs84(crs) and filled.any():
            source.warn(f"length is blank in {filled.sum()} links, which are taken to be straight", filled.argmax())
            return np.where(filled, straight / metres, length)
    return length


def _compare(ratio: np.ndarray, unit: str, degrees: bool, source: Source) -> None:
    """`ratio` is length over distance. Distances from degrees are in metres, and others in metres or feet."""
    if not np.isfinite(ratio).any():
        return
    typical, metres = float(np.median(ratio[np.isfinite(ratio)])), units.metres(unit)

    def fits(metres: float | None) -> bool:
        return bool(metres) and _SHORTEST * (1 if degrees else _FOOT) <= typical * (metres or 0) <= _LONGEST

    if metres and not fits(metres):
        fitting = " or ".join(name for name in ("foot", "meter", "km", "mile") if fits(units.metres(name)))
        source.warn(
            f"lengths and coordinates disagree: the typical link has a length of {typical:.3g} {unit} for each "
            f"{'metre' if degrees else 'unit of the coordinates'} between its nodes; lengths and times follow "
            "config.csv all the same" + f"; they would agree if long_length were {fitting}" * bool(fitting)
        )
    if (short := ratio < typical / _LONGEST).any():
        source.warn(f"lengths and coordinates disagree: {short.sum()} links are far too short", short.argmax())

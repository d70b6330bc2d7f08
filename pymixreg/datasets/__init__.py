"""Small published data sets."""

from importlib import resources

import pandas as pd

from pymixreg._messages import nearest

__all__ = ["load"]

_CREDITS = {
    "betablocker": "Aitkin (1999), Statistics in Medicine 18; via the R package flexmix",
    "biochemists": "Long (1990), Social Forces 68; via the R package flexmix",
    "co2": "Hurn, Justel and Robert (2003), JCGS 12; via the R package mixtools",
    "darwin": "Darwin (1876)",
    "fabric": "Bissell (1972), Biometrika 59; via the R package flexmix",
    "faithful": "Härdle (1991), Smoothing Techniques; via R",
    "tone": "Cohen (1980), Inharmonic tone perception, Stanford; via the R package mixtools",
    "water": (
        "Thomas and Lohaus (1993), Modeling Growth and Individual Differences in Spatial Tasks; "
        "via the R package mixtools"
    ),
    "whiskey": "Edwards and Allenby (2003), J. Marketing Research 40; via the R package flexmix",
}


def load(name: str) -> pd.DataFrame:
    """Load a data set. Its source is in `attrs["credit"]`.

    Args:
        name: One of these.

            - `"tone"`: a musician's tuning against the stretch of the overtones.
            - `"co2"`: CO2 emissions against GNP, per head, in 28 countries.
            - `"faithful"`: Old Faithful's eruption and waiting times.
            - `"darwin"`: height differences of paired maize plants, in eighths of an inch.
            - `"water"`: children's errors of angle in the water-level task, at eight tilts.
            - `"betablocker"`: deaths in a trial at 22 centres.
            - `"fabric"`: faults in rolls of fabric.
            - `"biochemists"`: articles by doctoral students.
            - `"whiskey"`: patterns of use of 21 brands, counted by `Freq`.
    """
    if not isinstance(name, str) or name not in _CREDITS:
        raise ValueError(f"There is no data set {name!r}. {nearest(name, list(_CREDITS))}")
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["credit"] = _CREDITS[name]
    return frame

"""What we use of Dask beyond its documented interface."""

from typing import Any

import dask
import pandas as pd


def empty_frame(frame: Any) -> pd.DataFrame:
    """A pandas frame with the columns, types and index of a Dask frame, and no rows."""
    return frame._meta


def has_client() -> bool:
    """Whether work goes to a distributed cluster, whose workers can keep results."""
    return "Client" in getattr(dask.base.get_scheduler(), "__qualname__", "")


def is_still_held(persisted: Any) -> bool:
    """Whether the client that now gets the work is the one whose workers keep a result."""
    from distributed import futures_of

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return all(each.client is client and not each.cancelled() for each in futures_of(persisted))

"""What differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

from __future__ import annotations

from typing import Any

import xarray as xr


def group(idata: Any, name: str) -> xr.Dataset | None:
    """Get a group of an InferenceData or a DataTree."""
    found = getattr(idata, name, None)
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    return found if isinstance(found, xr.Dataset) else None


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})

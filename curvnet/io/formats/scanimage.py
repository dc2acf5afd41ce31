"""The order of the pages in ScanImage's TIFF files.

From fastest to slowest they run through the channels, the repeats of a slice, the slices and the
volumes. Frames that were taken while the focus flew back follow each volume.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from curvnet.errors import FileError

_RELEVANT_COMPONENTS = ("hChannels", "hStackManager", "hFastZ", "hScan2D")


def arrange_pages(path: Path, first: Any, count: int) -> tuple[np.ndarray, str]:
    """The numbers of `count` pages as an array, and a letter for each of its axes."""
    settings = _read_settings(first)

    def number(*names: str) -> int | None:
        """The first of these settings that is a count. Each release has its own names."""
        values = (settings.get(name) for name in names)
        return next((int(x) for x in values if isinstance(x, int | float) and x < math.inf), None)

    saved = settings.get("channelSave", settings.get("channelsSave", 1))
    channels = number("numberOfChannelsSave") or max(1, np.size(saved))
    if count % channels:
        raise FileError(
            f"{path}: {count} pages do not divide into {channels} channels; copy it again"
        )
    frames = np.arange(count).reshape(-1, channels)
    slices = number("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    slices = 1 if settings.get("hStackManager.enable") is False else slices
    taken = number("framesPerSlice", "acqNumFrames", "numberOfFrames")
    if slices is None and taken is None:
        return frames, "TC" if "framesPerSlice" in settings else "ZC"
    if slices is not None and slices <= 1:
        return frames, "TC"

    averaged = number("logAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave") or 1
    repeats = max(1, (taken or 1) // averaged)
    kept = repeats * (slices or len(frames))
    if len(frames) < kept:  # The stack was stopped early, or goes on in another file.
        repeats = min(repeats, len(frames))
        return frames[: len(frames) // repeats * repeats].reshape(-1, repeats, channels), "ZTC"
    is_fast = settings.get("hFastZ.enable") or settings.get("fastZEnable")
    flyback = is_fast and number("numDiscardFlybackFrames", "fastZNumDiscardFrames")
    whole = number("numFramesPerVolumeWithFlyback") or kept * averaged + (flyback or 0)
    # A long recording is split into files, which need not begin with a volume.
    before = max(0, (number("frameNumberAcquisition", "frameNumbers") or 0) // averaged - 1)
    cycle = max(kept, whole // averaged)
    starts = np.arange(-before % cycle, len(frames) - kept + 1, cycle)
    if not len(starts) or (whole % averaged and len(starts) > 1):
        raise FileError(
            f"{path}: its frames do not divide into whole volumes; "
            "save one volume as an ImageJ stack or OME-TIFF"
        )
    volumes = frames[starts[:, None] + np.arange(kept)]
    return volumes.reshape(len(starts), -1, repeats, channels), "TZTC"


def _read_settings(page: Any) -> dict[str, Any]:
    """Each setting under the last word of its name, and under its last two words."""
    from tifffile import matlabstr2py

    settings = {}
    for line in f"{page.software}\n{page.description}".splitlines():
        name, _, text = (part.strip() for part in line.partition("="))
        words = name.split(".")
        # Other parts of the program have settings of the same names.
        if text and (
            len(words) < 3 or not words[-2].startswith("h") or words[-2] in _RELEVANT_COMPONENTS
        ):
            with suppress(ValueError):
                settings[words[-1]] = settings[".".join(words[-2:])] = matlabstr2py(text)
    return settings

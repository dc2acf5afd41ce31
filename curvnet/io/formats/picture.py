"""A single picture, or the frames of an animation."""

from pathlib import Path

from curvnet.io.pictures import count_frames, decode_frames, decode_picture
from curvnet.io.source import AS_SLICES, Choice, Source, pick_index


def open_picture(path: Path, choice: Choice) -> Source:
    count, keep = count_frames(path), choice.channel is not None
    if count == 1:
        return Source(decode_picture(path, keep_channels=keep), "YXS")
    frames = range(count)
    if choice.time is not None or len(choice.spacing) != 3:
        index = pick_index(path, count, choice.time, "--time", AS_SLICES)
        frames = frames[index : index + 1]
    return Source(decode_frames(path, frames, keep_channels=keep), "ZYXS", settled="T")

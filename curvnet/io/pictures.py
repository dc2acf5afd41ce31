"""2D pictures, however they were saved."""

import re
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from curvnet.errors import FileError, PathLike, check_fits, check_header_size, reading
from curvnet.io.atomic import atomic_output, check_suffix
from curvnet.io.foreign import refuse_foreign
from curvnet.io.formats.dicom_frames import is_dicom
from curvnet.io.formats.dicom_pixels import read_dicom_picture
from curvnet.io.source import ChannelError, Stored, slabs

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
PICTURE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp"),
    *(".pbm", ".pgm", ".ppm", ".jp2"),
)
MAX_PIXELS = 2**30

_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "JPEG2000")
_ANIMATED_FORMATS = ("GIF", "PNG", "WEBP")  # A JPEG's further frames are previews or depth maps.
_PILLOW_LIMIT = threading.Lock()
_ORIENTATION = 274  # The number of the tag, in EXIF and TIFF alike.


def natural_key(path: PathLike) -> tuple[list[str | int], str]:
    """A sort key that puts ``2.tif`` before ``10.tif``, whatever the letter case."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def read_picture(path: PathLike) -> np.ndarray:
    """Read a 2D picture as values from 0 to 1, which is what an edge detector takes.

    The picture comes out as a viewer shows it: turned upright, with its palette applied, and with
    transparent parts on white, or on black behind a nearly white drawing. To get a file's own
    values and its pixel size, use `read_scan`.

    Values that all lie in [0, 1] stay as they are. Whole numbers from 0 to 65535 are divided by
    255, 1023, 4095, 16383 or 65535, whichever is the least that no pixel exceeds. So a 12-bit
    camera's file is as bright as its 8-bit copy. Any other values are stretched from their least to
    their greatest. A pixel that is NaN or infinite takes the nearest finite value.

    Args:
        path: A PNG, JPEG, TIFF, BMP, GIF, WebP, PNM, JPEG 2000 or DICOM file of one picture.

    Returns:
        A NumPy array of float32 in [0, 1], shape ``(C, H, W)``. C is 3 for red, green and blue. It
        is 1 for grey, and for a colour file whose three channels are equal.

    Raises:
        ValueError: If the file is missing, damaged or no picture, if it is a stack or an animation,
            if it has more than 2³⁰ pixels, or if none of its pixels is finite.

    Example:
        >>> from PIL import Image
        >>> import curvnet
        >>> Image.new("RGB", (6, 4), (255, 51, 0)).save("orange.png")
        >>> picture = curvnet.io.read_picture("orange.png")
        >>> picture.shape
        (3, 4, 6)
        >>> [round(value, 2) for value in picture[:, 0, 0].tolist()]
        [1.0, 0.2, 0.0]
    """
    return as_floats(decode_picture(path), path)


def as_floats(pixels: np.ndarray, path: PathLike) -> np.ndarray:
    """What `read_picture` makes of the pixels from `decode_picture`."""
    if pixels.dtype.kind == "f":
        pixels = _fill_non_finite(pixels, path)
    black, white = black_and_white(pixels)
    if black:
        pixels = pixels.astype(np.float64) - black
    planes = np.moveaxis(pixels, -1, 0)
    out = np.empty(planes.shape, np.float32)
    wide = np.result_type(planes.dtype, np.float32)
    np.divide(planes, wide.type(white - black), out=out, casting="same_kind")
    return out


def write_picture(path: PathLike, array: Stored) -> None:
    """Write values in [0, 1], shape ``(H, W)``, as 8-bit grey."""
    write_counts(path, np.concatenate([as_counts(x) for x in slabs(array, np.dtype(np.float32))]))


def as_counts(values: np.ndarray) -> np.ndarray:
    return (np.nan_to_num(values).clip(0, 1) * 255).round().astype(np.uint8)


def write_counts(path: PathLike, counts: np.ndarray) -> None:
    from PIL import Image

    check_suffix(path, PICTURE_SUFFIXES)
    image = Image.fromarray(counts)
    with atomic_output(path) as temporary:
        image.save(temporary, compress_level=3, quality=95, lossless=True)


def decode_picture(path: PathLike, *, keep_channels: bool = False) -> np.ndarray:
    """The upright, opaque pixels in the file's own number type, ``(H, W, C)`` with C 1 or 3.

    Colour whose three channels are equal becomes grey, unless ``keep_channels`` is set.
    """
    path = Path(path)
    with reading(path, "a picture"):
        if _is_tiff(path):
            return _as_shown(*_decode_tiff(path), keep_channels)
        if is_dicom(path):
            return _as_shown(read_dicom_picture(path), 1, keep_channels)
        return _as_shown(*_decode_pillow(path), keep_channels)


def count_frames(path: Path) -> int:
    """How many pictures an animation holds. Any other file has one."""
    if _is_tiff(path) or is_dicom(path):
        return 1
    with _open_pillow(path) as image:
        return _frames_in(image)


def decode_frames(path: Path, frames: range, *, keep_channels: bool) -> np.ndarray:
    """`decode_picture` for these frames of an animation, ``(N, H, W, C)``."""
    planes = []
    with _open_pillow(path) as image:
        _check_size(path, *image.size)
        check_fits(path, (len(frames), *image.size), 3)
        for frame in frames:
            image.seek(frame)
            planes.append(_as_shown(_pillow_pixels(image), 1, keep_channels))
    return np.stack(np.broadcast_arrays(*planes))


def luminance(rgb: np.ndarray) -> np.ndarray:
    """ITU-R BT.601 luma of ``(..., 3)`` colours, as floats on the same scale."""
    red, green, blue = np.moveaxis(rgb, -1, 0)
    return np.float32(0.299) * red + np.float32(0.587) * green + np.float32(0.114) * blue


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(26)


def _is_tiff(path: Path) -> bool:
    return _start_of(path)[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _as_shown(pixels: np.ndarray, orientation: int, keep_channels: bool) -> np.ndarray:
    pixels = np.atleast_3d(pixels)
    if pixels.dtype == bool:
        pixels = np.where(pixels, np.uint8(255), np.uint8(0))
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.shape[-1] in (2, 4):
        pixels = _flatten_alpha(pixels[..., :-1], pixels[..., -1:])
    if not keep_channels and _is_grey(pixels[::16, ::16]) and _is_grey(pixels):
        pixels = pixels[..., :1]
    return _upright(pixels, orientation)


def _open_pillow(path: Path) -> "ImageFile":
    from PIL import Image

    # Pillow refuses pictures above a size that is lower than our limit. Its setting is global, so
    # we lift it under a lock and then restore it.
    with _PILLOW_LIMIT:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(path, formats=_PILLOW_FORMATS)
        except Image.UnidentifiedImageError:
            refuse_foreign(path)
            raise FileError(f"{path}: not a picture; save it as PNG, JPEG or TIFF") from None
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _frames_in(image: "ImageFile") -> int:
    return getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1


def _pillow_pixels(image: "ImageFile") -> np.ndarray:
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _decode_pillow(path: Path) -> tuple[np.ndarray, int]:
    with _open_pillow(path) as image:
        _check_size(path, *image.size)
        if (count := _frames_in(image)) > 1:
            raise FileError(
                f"{path}: an animation of {count} frames, not one picture; "
                "save one frame, or give this file alone and choose one with --time"
            )
        start = _start_of(path)
        if image.format == "PNG" and start[24] == 16 and start[25] != 0:
            import imagecodecs  # Pillow would keep only the top 8 bits of 16-bit colour.

            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = _pillow_pixels(image)
        # Pillow turns a TIFF upright as it loads it.
        return pixels, 1 if image.format == "TIFF" else image.getexif().get(_ORIENTATION, 1)


def _decode_tiff(path: Path) -> tuple[np.ndarray, int]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        _check_size(path, page.imagewidth, page.imagelength)
        axes = {axis: n for axis, n in zip(series.axes, series.shape, strict=True) if n > 1}
        others = {axis: n for axis, n in axes.items() if axis not in "YX"}
        is_colour = others.keys() == {"S"} and others["S"] <= 5
        count = sum(other.shape == series.shape for other in tiff.series)
        if count > 1 or (others and not is_colour and others != {"C": 3}):
            shape = (count, *series.shape) if count > 1 else series.shape
            raise ChannelError(
                f"{path}: a stack of shape {shape}, not one picture; save one slice, choose one "
                "with --channel, --time or --series, or give the stack to curvnet vessels"
            )
        check_tiff_page(path, page)
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        if kind in ("CIELAB", "YCBCR", "SEPARATED") and page.bitspersample == 8:
            return _decode_pillow(path)
        pixels = series.asarray()
        if others:
            pixels = np.moveaxis(pixels, series.axes.index(next(iter(others))), -1)
        pixels = pixels.reshape(page.imagelength, page.imagewidth, -1)
        return _tiff_colours(pixels, page, kind), page.tags.valueof(_ORIENTATION, 1)


def check_tiff_page(path: Path, page: Any) -> None:
    """Refuse a page that the file does not hold: tifffile would fill some of it with zeros."""
    size = page.parent.filehandle.size
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=size + 1) > size or len(page.dataoffsets) < np.prod(page.keyframe.chunked):
        check_header_size(path, page.shape, 1, held=0)
    if page.keyframe.compression == 1:
        check_header_size(path, page.shape, 1, held=8 * size / np.max(page.keyframe.bitspersample))


def _tiff_colours(pixels: np.ndarray, page: Any, kind: str) -> np.ndarray:
    # In an ImageJ file a palette only sets the display colours. The indices are the intensities.
    if kind == "PALETTE" and not page.is_imagej:
        colours = page.colormap.T
        return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels[..., 0]]
    if pixels.dtype == bool:
        return ~pixels if kind == "MINISWHITE" else pixels
    top = 2**page.bitspersample - 1 if pixels.dtype.kind == "u" else 1
    if kind == "MINISWHITE" and not page.is_imagej:
        pixels[..., 0] = top - pixels[..., 0]
    if kind == "SEPARATED":
        return ((top - pixels[..., :3]) * (1 - pixels[..., 3:4] / top)).astype(pixels.dtype)
    colours = 3 if pixels.shape[-1] >= 3 else 1
    has_alpha = any(page.extrasamples[:1]) and pixels.shape[-1] == colours + 1
    return pixels[..., : colours + has_alpha]


def _check_size(path: Path, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise FileError(
            f"{path}: {width} x {height} pixels exceed the limit of {MAX_PIXELS:,} for a picture; "
            "crop it, or save it as a tiled TIFF or Zarr and use --tile"
        )
    # A blank picture compresses to almost nothing. So a header is only refused if it claims a very
    # large picture in a very small file.
    check_header_size(path, (width, height), 1, held=2**26 + 10_000 * path.stat().st_size)


def _flatten_alpha(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Lay the picture on white, or on black if it is so light that it would vanish."""
    if alpha.min() == alpha.max():
        return colour
    opacity = alpha.astype(np.float32) / np.float32(alpha.max())
    white = black_and_white(colour)[1]
    shown = colour * opacity
    if shown.mean() < 0.8 * white * opacity.mean():
        shown += white * (1 - opacity)
    return shown if colour.dtype.kind == "f" else shown.round().astype(colour.dtype)


def _is_grey(pixels: np.ndarray) -> bool:
    return bool((pixels[..., 1:] == pixels[..., :1]).all())


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels


def _fill_non_finite(pixels: np.ndarray, path: PathLike) -> np.ndarray:
    holes = ~np.isfinite(pixels).all(-1)
    if not holes.any():
        return pixels
    if holes.all():
        raise FileError(f"{path}: no pixel has a finite value; export the picture again")
    from scipy.ndimage import distance_transform_edt

    return pixels[tuple(distance_transform_edt(holes, return_distances=False, return_indices=True))]


def black_and_white(pixels: np.ndarray) -> tuple[float, float]:
    """The values that stand for black and for white."""
    low, high = float(pixels.min()), float(pixels.max())
    if low >= 0 and high <= 1:
        return 0, 1
    if low >= 0 and high < 2**16 and (pixels.dtype.kind != "f" or not (pixels % 1).any()):
        return 0, next(2**bits - 1 for bits in (8, 10, 12, 14, 16) if high < 2**bits)
    return low, high if high > low else low + max(1, abs(low))

"""The values of DICOM frames. What pydicom cannot unpack alone, it does through imagecodecs."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from curvnet.errors import FileError, check_fits, reading
from curvnet.io.formats.dicom_frames import DicomFrame, read_frames

if TYPE_CHECKING:
    from pydicom import Dataset
    from pydicom.pixels.decoders.base import DecodeRunner

# The codec for each transfer syntax, keyed by the number that follows this prefix.
_JPEG_FAMILY = "1.2.840.10008.1.2.4."
_CODECS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg"),  # 12-bit, and the two lossless kinds.
    **dict.fromkeys(("80", "81"), "jpegls"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k"),  # The last three are HTJ2K.
}


def read_pixels(path: Path, frames: list[DicomFrame]) -> np.ndarray:
    """The frames' real values, ``(Z, Y, X, C)``."""
    group = "PixelValueTransformationSequence"
    scales = [
        (float(f.get(group, "RescaleSlope", 1)), float(f.get(group, "RescaleIntercept", 0)))
        for f in frames
    ]
    rescaled = set(scales) != {(1, 0)}
    out, decoded, name = np.empty(0), np.empty(0), None
    for z, (frame, (slope, intercept)) in enumerate(zip(frames, scales, strict=True)):
        if frame.path != name:
            decoded, name = _decode(frame.path), frame.path
        plane = decoded[frame.index][frame.tile]
        if z == 0:
            dtype = np.dtype(np.float32) if rescaled else plane.dtype
            check_fits(path, (len(frames), *plane.shape), dtype.itemsize)
            out = np.empty((len(frames), *plane.shape), dtype)
        out[z] = plane * slope + intercept if rescaled else plane
    return out


def read_dicom_picture(path: Path) -> np.ndarray:
    """The one picture of a file, ``(Y, X, C)``."""
    frames = read_frames(path)
    if len(frames) != 1:
        raise FileError(
            f"{path}: holds {len(frames)} pictures, not one; "
            "save one of them, or give the file to curvnet vessels"
        )
    return read_pixels(path, frames)[0]


def is_available(syntax: str) -> bool:
    """With `decode_frame`, this makes the module one of pydicom's decoding plugins."""
    return syntax.removeprefix(_JPEG_FAMILY) in _CODECS


def decode_frame(packed: bytes, runner: "DecodeRunner") -> bytes:
    """The samples as they were stored. pydicom sees to their signs and colours."""
    import imagecodecs

    codec = _CODECS[runner.transfer_syntax.removeprefix(_JPEG_FAMILY)]
    if codec == "jpeg":
        if b"\xff\xd9" not in packed:  # libjpeg would fill in what is missing.
            raise ValueError("a frame is cut short")
        space = "RGB" if runner.samples_per_pixel == 3 else None  # No colour conversion.
        pixels = imagecodecs.jpeg_decode(packed, colorspace=space, outcolorspace=space)
    elif codec == "jpegls":
        pixels = imagecodecs.jpegls_decode(packed)
    else:
        pixels = imagecodecs.jpeg2k_decode(packed)
        if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    is_planar = pixels.ndim == 3 and pixels.shape[:2] != (runner.rows, runner.columns)
    runner.set_option("planar_configuration", int(is_planar))
    return pixels.astype(runner.pixel_dtype).tobytes()


def _decode(path: Path) -> np.ndarray:
    """All the frames of one file as a viewer shows them, ``(N, Y, X, C)``."""
    import pydicom
    from pydicom.pixels import apply_color_lut

    with reading(path, "DICOM"):
        data = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in data.file_meta:
            data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        pixels = _unpack(path, data)
        if data.PhotometricInterpretation == "PALETTE COLOR":
            pixels = apply_color_lut(pixels, data)
        elif data.PhotometricInterpretation == "MONOCHROME1":  # The lowest value is white.
            pixels = ~pixels if data.PixelRepresentation else 2**data.BitsStored - 1 - pixels
        count = int(data.get("NumberOfFrames") or 1)
        return pixels.reshape(count, data.Rows, data.Columns, -1)


def _unpack(path: Path, data: "Dataset") -> np.ndarray:
    from pydicom.pixels.decoders.base import Decoder

    syntax = data.file_meta.TransferSyntaxUID
    try:
        return data.pixel_array
    except (NotImplementedError, RuntimeError) as error:
        if is_available(syntax):
            decoder = Decoder(syntax)  # A new one leaves pydicom's shared decoders unchanged.
            decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
            return decoder.as_array(data)[0]
        if not isinstance(error, NotImplementedError):
            raise
        raise FileError(
            f"{path}: is stored as {syntax.name}, which is not read; export it uncompressed"
        ) from error

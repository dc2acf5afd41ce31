"""Formats that are known but not read, and how to convert each."""

from pathlib import Path

from curvnet.errors import FileError
from curvnet.io.atomic import suffix_of

_REMEDIES = {
    ".oib .oif .oir .vsi .zvi .lei .lof .xlef .xlif .ics .ids .dv .r3d .stk .nd .sld .mvd2 .pic "
    ".svs .ndpi .scn .dm3 .dm4 .am .aim": (
        "convert it to OME-TIFF with Fiji, or with Bio-Formats: bfconvert {name} scan.ome.tif"
    ),
    ".n5": "open it in Fiji, and save it as OME-Zarr or TIFF",
    ".v3draw .v3dpbd": "open it in Vaa3D, and save it as TIFF",
    ".mgz .mgh .mnc .head .brik": "convert it with nibabel: nib-convert {name} scan.nii.gz",
    ".par": "convert it with nibabel: parrec2nii {name}",
    ".vtk .vti .gipl": "open it in 3D Slicer, and save it as NRRD",
    ".raw .vol .bin": "import it into Fiji or, if it is a camera's, darktable, and save it as TIFF",
    ".mat .npz .fits .nc .pt": "load the array in Python, and write it with numpy.save",
    ".avi .mp4 .mov .mkv .webm": "save its frames in a folder: ffmpeg -i {name} frames/%05d.png",
    ".heic .heif .avif .jxl .exr .psd .tga .pdf .svg .eps": (
        "convert it with ImageMagick: magick {name} picture.png"
    ),
    ".cr2 .cr3 .nef .arw .dng .raf .orf": "develop it with darktable, and save it as TIFF",
    ".zip .tar .tgz .gz .bz2 .xz .7z .rar": "unpack it, and give what it holds",
    ".pcd .e57 .ptx .obj .stl .off": "open it in CloudCompare, and save its points as PLY",
    ".xls .xlsx .ods": "save the sheet as CSV",
}
_REMEDY_FOR = {suffix: way for suffixes, way in _REMEDIES.items() for suffix in suffixes.split()}


def refuse_foreign(path: Path) -> None:
    """Raise if the suffix is that of a format that must be converted first."""
    if way := _REMEDY_FOR.get(suffix := suffix_of(path)):
        raise FileError(f"{path}: {suffix} is not read; {way.format(name=path.name)}")

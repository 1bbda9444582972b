"""What a GIS derives from a GeoTIFF and keeps beside it."""

from pathlib import Path

# Overviews, masks, statistics and georeferencing, by GDAL and ArcGIS. They prevail over the file.
_AFTER_NAME = (
    ".ovr",
    ".aux.xml",
    ".ovr.aux.xml",
    ".aux",
    ".msk",
    ".msk.ovr",
    ".vat.dbf",
    ".vat.cpg",
)
_AFTER_STEM = (".rrd", ".tfw")  # not .aux, which may be LaTeX's; its overviews are in the .rrd


def side_files(path: Path) -> list[Path]:
    """Those that exist. Beside a new file of this name they would show the old one."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return []
    names = [path.name + end for end in _AFTER_NAME] + [path.stem + end for end in _AFTER_STEM]
    return [side for side in map(path.with_name, names) if side.is_file()]

"""From a FITS file, an mpdaf cube or plain arrays to flux, weights, coordinates and an FSF."""

from muse_empbh.cube.examples import example_path
from muse_empbh.cube.images import read_image
from muse_empbh.cube.load import digest, from_arrays, load_cube
from muse_empbh.cube.model import FSF, Cube
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.sky import sky_position
from muse_empbh.cube.write import write_cube

__all__ = [
    "FSF",
    "Cube",
    "LoadParameters",
    "digest",
    "example_path",
    "from_arrays",
    "load_cube",
    "read_image",
    "sky_position",
    "write_cube",
]

"""How coordinates become points between which straight-line distance is the right one."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor

EARTH_RADIUS_KM = 6371.0088  # the mean radius, (2a + b) / 3, of the WGS 84 ellipsoid
# Added under the root, whose gradient at 0 would be infinite. No real distance feels it.
SMALLEST_SQUARED_DISTANCE = 1e-200


@dataclass(frozen=True)
class Chordal:
    """Longitude and latitude as points in space, in km.

    Chords keep every kernel here positive definite, which great circles do not, and know no date
    line and no pole. The axes point east, north and up at the sites' centre.
    """

    longitude: float
    """Of the centre, in radians."""
    latitude: float

    @classmethod
    def around(cls, lonlat: np.ndarray) -> "Chordal":
        """Return the embedding whose centre lies over the mean of these sites."""
        east, north, up = cls(0.0, 0.0).embed(lonlat).mean(axis=0)
        return cls(float(np.arctan2(east, up)), float(np.arctan2(north, np.hypot(east, up))))

    def embed(self, lonlat: np.ndarray) -> np.ndarray:
        """Turn sites (site, 2) in degrees into points (site, 3) in km."""
        if lonlat.shape[1] != 2 or (abs(lonlat) > [360, 90]).any():
            raise ValueError(
                "lonlat=True needs (longitude, latitude) in degrees, in that order, with "
                "latitudes within ±90. For projected coordinates leave it out."
            )
        longitude = np.radians((lonlat[:, 0] + 180) % 360 - 180) - self.longitude
        latitude = np.radians(lonlat[:, 1])
        # Exactly 0 at a pole, so that all its longitudes give one point.
        from_axis = np.where(abs(lonlat[:, 1]) == 90, 0, np.cos(latitude))
        along_axis = np.sin(latitude)
        east = from_axis * np.sin(longitude)
        outward = from_axis * np.cos(longitude)
        # Tilt about the eastward axis, to the centre's latitude.
        sine, cosine = np.sin(self.latitude), np.cos(self.latitude)
        north = along_axis * cosine - outward * sine
        up = along_axis * sine + outward * cosine
        return EARTH_RADIUS_KM * np.column_stack([east, north, up])


def distance(a: Tensor, b: Tensor, ratio: Tensor | None, angle: Tensor | None) -> Tensor:
    """Return the distances (..., pair) between points a and b, each (pair, dimensions).

    They are Euclidean, or shrunk by √ratio along the direction `angle` and stretched by it across.
    """
    step = a - b
    squares = step**2
    if ratio is None or angle is None:
        return pt.sqrt(squares.sum(axis=1))
    ratio, angle = ratio[..., None], angle[..., None]
    # along² / ratio + across² · ratio, expanded so that the steps' products are free of parameters.
    mean = (ratio + 1 / ratio) / 2
    contrast = (ratio - 1 / ratio) / 2
    in_plane = (
        mean * (squares[:, 0] + squares[:, 1])
        - contrast * pt.cos(2 * angle) * (squares[:, 0] - squares[:, 1])
        - contrast * pt.sin(2 * angle) * (2 * step[:, 0] * step[:, 1])
    )
    off_plane = squares[:, 2:].sum(axis=1) + SMALLEST_SQUARED_DISTANCE
    return pt.sqrt(in_plane + off_plane)

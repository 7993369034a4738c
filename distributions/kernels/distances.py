"""How coordinates become points between which straight-line distance is the right one."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Chordal:
    """Longitude and latitude as points in space, in km.

    Chords keep every kernel here positive definite, which great circles do not, and know no date
    line and no pole. The axes point east, north and up at the sites' centre.
    """

    longitude: float
    latitude: float

    @classmethod
    def around(cls, lonlat: np.ndarray) -> "Chordal":
        up, east, north = cls(0.0, 0.0).embed(lonlat).mean(axis=0)[[2, 0, 1]]
        return cls(float(np.arctan2(east, up)), float(np.arctan2(north, np.hypot(east, up))))

    def embed(self, lonlat: np.ndarray) -> np.ndarray:
        if lonlat.shape[1] != 2 or (abs(lonlat) > [360, 90]).any():
            raise ValueError(
                "lonlat=True needs (longitude, latitude) in degrees, in that order, with "
                "latitudes within ±90. For projected coordinates leave it out."
            )
        longitude = np.radians((lonlat[:, 0] + 180) % 360 - 180) - self.longitude
        latitude = np.radians(lonlat[:, 1])
        parallel, height = np.where(abs(lonlat[:, 1]) == 90, 0, np.cos(latitude)), np.sin(latitude)
        east, outward = parallel * np.sin(longitude), parallel * np.cos(longitude)
        sine, cosine = np.sin(self.latitude), np.cos(self.latitude)
        north, up = height * cosine - outward * sine, height * sine + outward * cosine
        return EARTH_RADIUS_KM * np.column_stack([east, north, up])


def distance(a: Tensor, b: Tensor, ratio: Tensor | None, angle: Tensor | None) -> Tensor:
    """Euclidean, or shrunk by √ratio along the direction `angle` and stretched by it across."""
    squares = (a - b) ** 2
    if ratio is None or angle is None:
        return pt.sqrt(squares.sum(axis=1))
    ratio, angle, step = ratio[..., None], angle[..., None], a - b
    mean, contrast = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2
    plane = (
        mean * (squares[:, 0] + squares[:, 1])
        - contrast * pt.cos(2 * angle) * (squares[:, 0] - squares[:, 1])
        - contrast * pt.sin(2 * angle) * (2 * step[:, 0] * step[:, 1])
    )
    return pt.sqrt(plane + (squares[:, 2:].sum(axis=1) + 1e-200))  # a finite gradient at 0

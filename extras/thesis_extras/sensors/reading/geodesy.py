"""Latitude and longitude on WGS 84, to metres around the anchors and back."""

from typing import Any

import numpy as np

from thesis_lib._core.arrays import Matrix


class LocalFrame:
    """x is east and y north. In space the axes are straight, and z is the height at the centre."""

    def __init__(self, places: Matrix) -> None:
        """A row of `places` is a longitude, a latitude and perhaps a height."""
        try:
            from pyproj import Transformer
        except ImportError:
            raise ValueError("latitude and longitude need this package's extra [geo]") from None
        longitude = np.angle(np.exp(1j * np.radians(places[:, 0])).mean(), deg=True)
        centre = f"+ellps=WGS84 +lon_0={longitude:.9f} +lat_0={places[:, 1].mean():.9f}"
        steps = "aeqd" if places.shape[1] == 2 else "cart +ellps=WGS84 +step +proj=topocentric"
        pipeline = f"+proj=pipeline +step +proj={steps} {centre}"
        self.transformer: Any = Transformer.from_pipeline(pipeline)

    def to_metres(self, places: Matrix) -> Matrix:
        return np.column_stack(self.transformer.transform(*places.T))

    def to_degrees(self, points: Matrix) -> Matrix:
        return np.column_stack(self.transformer.transform(*points.T, direction="INVERSE"))

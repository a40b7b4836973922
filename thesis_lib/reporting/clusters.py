"""Plot a Lennard-Jones cluster."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
lazy from mpl_toolkits.mplot3d.art3d import Line3DCollection

from thesis_lib._core.arrays import Matrix

# In units of σ. It lies between the first and the second shell of neighbours.
_MAX_BOND_LENGTH = 1.35


def draw_cluster(positions: Matrix, axes: Any) -> None:
    """Draw a cluster's atoms and bonds, with each atom coloured by its number of neighbours.

    Parameters
    ----------
    positions : ndarray, shape (m, 3)
        Coordinates of the atoms, in units of σ.
    axes : mpl_toolkits.mplot3d.Axes3D
        Three-dimensional axes, such as those from `style.space`.
    """
    atom_count = len(positions)
    centered = positions - positions.mean(axis=0)
    bonds = KDTree(centered).query_pairs(_MAX_BOND_LENGTH, output_type="ndarray")
    if len(bonds):
        axes.add_collection(Line3DCollection(centered[bonds], colors="0.55", linewidths=1))
    neighbor_counts = np.bincount(bonds.ravel(), minlength=atom_count)
    markers = axes.scatter(
        *centered.T,
        c=neighbor_counts,
        s=2400 / atom_count ** (2 / 3),
        cmap="viridis",
        vmin=0,
        vmax=12,
        edgecolors="white",
        depthshade=False,
    )
    half_width = np.abs(centered).max() + 0.1
    limits = (-half_width, half_width)
    axes.set(xlim=limits, ylim=limits, zlim=limits, title=f"{atom_count} atoms")
    axes.set(xlabel=r"$x/\sigma$", ylabel=r"$y/\sigma$", zlabel=r"$z/\sigma$")
    axes.locator_params(nbins=4)
    axes.set_box_aspect((1, 1, 1), zoom=0.92)
    axes.figure.colorbar(markers, ax=axes, shrink=0.5, pad=0.08, label="neighbours")

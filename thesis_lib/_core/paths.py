"""Locations of the package, and of the notebooks and data that belong to it."""

from pathlib import Path

PACKAGE_DIRECTORY = Path(__file__).parents[1]
IS_INSTALLED = (PACKAGE_DIRECTORY / "shipped").is_dir()  # from a wheel, as opposed to a checkout
PROJECT_ROOT = PACKAGE_DIRECTORY / "shipped" if IS_INSTALLED else PACKAGE_DIRECTORY.parent


def get_scratch_directory() -> Path:
    """Return the default location of results and of the trial cache."""
    return (Path.cwd() if IS_INSTALLED else PROJECT_ROOT) / "scratch"

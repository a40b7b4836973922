"""Fixtures for the tests of both packages."""

import shutil
import uuid

import pytest
from projects import (
    NOTEBOOK_PATH,
    copy_files,
    copy_project,
    run_thesis,
    save_checksums,
    write_small_chapter,
)

from thesis_lib.optimize import registry, user_methods
from thesis_lib.problems.user_problems import USER_PROBLEMS


@pytest.fixture(autouse=True)
def clear_registry():
    """Remove the methods and problems that a test registers, so that no later test sees them."""
    yield
    for category, name in registry.entries:
        user_methods.METHOD_TABLES.get(category, USER_PROBLEMS).pop(name, None)
    registry.entries.clear()


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path_factory, monkeypatch):
    """Give each test a separate trial cache, outside the checkout's `scratch/`."""
    directory = tmp_path_factory.getbasetemp() / f"scratch-{uuid.uuid4().hex}"
    monkeypatch.setattr("thesis_lib.study.configuration.get_scratch_directory", lambda: directory)
    return directory


@pytest.fixture
def project(tmp_path):
    """Return a copy of the project with the full chapter 5 and its committed results."""
    directory = copy_project(tmp_path / "project")
    save_checksums(directory)
    return directory


@pytest.fixture(scope="session")
def small_project_template(tmp_path_factory):
    """Build the directory that `small_project` copies."""
    directory = copy_project(tmp_path_factory.mktemp("template") / "project")
    for name in ("data/results", "data/trials", "data/uncompared", "figures"):
        shutil.rmtree(directory / name)
    (directory / "data/platform.json").unlink()
    write_small_chapter(directory / NOTEBOOK_PATH)
    process = run_thesis(directory, "reproduce", 5)
    assert process.returncode == 0, process.stdout
    save_checksums(directory)
    return directory


@pytest.fixture
def small_project(small_project_template, tmp_path):
    """Return a copy of the project whose chapter 5 is a few cells, with their committed results.

    It is sufficient for most workflow tests.
    """
    return copy_files(small_project_template, tmp_path / "small_project")

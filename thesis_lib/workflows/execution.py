"""Execute notebooks with papermill. `reproduce`, `verify` and `sweep` all call this module."""

import logging
import os
import tempfile
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager

from thesis_lib._core.files import write_atomically
from thesis_lib.experiments import status
from thesis_lib.study.configuration import OUT_VARIABLE
from thesis_lib.workflows.notebook_source import NotebookSource

# As JupyterLab describes the kernel in docs/lab, so that opening a notebook changes nothing.
_KERNEL_METADATA = {"display_name": "Python 3", "language": "python", "name": "python3"}
_LANGUAGE_METADATA = {
    "codemirror_mode": {"name": "ipython", "version": 3},
    "file_extension": ".py",
    "mimetype": "text/x-python",
    "name": "python",
    "nbconvert_exporter": "python",
    "pygments_lexer": "ipython3",
}
_KERNEL_ENVIRONMENT = {
    "PYTHONWARNINGS": "ignore:resource_tracker",  # joblib warns as it cleans up after workers
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MATPLOTLIBRC": os.devnull,  # even a warning about the user's file would show
}
_STARTUP_LINES = (
    # With Python's default, a short run spends a quarter of its time in the garbage collector.
    "__import__('gc').set_threshold(100_000)",
    "__import__('atexit').register(__import__('gc').freeze)",
    "__import__('logging').getLogger('asyncio').disabled = True",
    # It would report that it builds a font cache, or cannot write to the user's home.
    "__import__('logging').getLogger('matplotlib').setLevel('ERROR')",
)
_KERNEL_ARGUMENTS = (
    "--InteractiveShellApp.exec_PYTHONSTARTUP=False",
    "--IPKernelApp.capture_fd_output=False",  # progress bars go to the terminal
    "--log-level=CRITICAL",  # its own shutdown can be logged as an error
    *(f"--IPKernelApp.exec_lines={line}" for line in _STARTUP_LINES),
)
_RESPONSE_TIMEOUT_SECONDS = 600  # for a kernel's start, or a finished cell's output
_MAX_SOCKET_DIRECTORY_LENGTH = 80  # the whole path of a Unix socket may have about 100 bytes

_kernel_managers: ContextVar[list[AsyncKernelManager]] = ContextVar("kernel_managers")


class Failure(NamedTuple):
    """Why a notebook did not finish."""

    error_name: str
    message: str

    def __str__(self) -> str:
        return f"failed with {self.error_name}: {self.message}"


class _CurrentInterpreterManager(AsyncKernelManager):
    """Ignores installed kernel specifications, so that "python3" is `sys.executable`."""

    def __init__(self, environment: Mapping[str, str], **arguments: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **arguments)
        _kernel_managers.get([]).append(self)
        assert self.kernel_spec
        for name, value in environment.items():
            self.kernel_spec.env[name] = value.replace("$", "$$")  # its values are templates
        if os.name == "posix":  # unlike a port, a socket file cannot be taken by another process
            directory = tempfile.gettempdir()
            if len(os.fsencode(directory)) > _MAX_SOCKET_DIRECTORY_LENGTH:
                directory = "/tmp"
            self.transport = "ipc"
            self.ip = os.path.join(directory, uuid.uuid4().hex[:12])


def execute_notebook(
    source: NotebookSource,
    parameters: Mapping[str, Any],
    output_directory: Path,
    cell_timeout_seconds: int | None = None,
) -> Failure | None:
    """Write the executed notebook and its results to `output_directory`, also on failure."""
    output_directory = output_directory.resolve()
    output_directory.mkdir(parents=True, exist_ok=True)
    notebook = nbformat.reads(source.text, as_version=4)
    notebook.metadata = nbformat.from_dict({"kernelspec": _KERNEL_METADATA})
    is_partial = parameters.get("experiments") or isinstance(parameters.get("rerun"), dict)
    if is_partial and not source.is_copy:  # a user's cells may depend on an illustration
        notebook.cells = [
            cell for cell in notebook.cells if "illustration" not in cell.metadata.get("tags", [])
        ]
    # The directory is not injected, since the saved notebook should not name a temporary one.
    environment = _KERNEL_ENVIRONMENT | {OUT_VARIABLE: str(output_directory)}

    class KernelManager(_CurrentInterpreterManager):
        def __init__(self, **arguments: Any) -> None:
            super().__init__(environment, **arguments)

    versions = [notebook]  # papermill executes a copy, and does not return it after an error
    failure = None
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile_directory:
        working_directory = source.path.parent if source.is_copy else profile_directory
        try:
            papermill.execute_notebook(
                notebook,
                None,
                parameters={**parameters, "out": ""},
                resources={"metadata": {"path": str(working_directory)}},
                progress_bar=False,
                coalesce_streams=True,
                request_save_on_cell_execute=False,
                start_timeout=_RESPONSE_TIMEOUT_SECONDS,
                iopub_timeout=_RESPONSE_TIMEOUT_SECONDS,
                execution_timeout=cell_timeout_seconds,
                on_notebook_start=lambda notebook: versions.append(notebook),
                kernel_manager_class=KernelManager,
                extra_arguments=[*_KERNEL_ARGUMENTS, f"--ipython-dir={profile_directory}"],
            )
        except papermill.PapermillExecutionError as error:
            failure = Failure(error.ename, error.evalue)
        except TimeoutError:
            failure = Failure("TimeoutError", "its kernel did not answer in time")
        except RuntimeError as error:
            failure = Failure("RuntimeError", f"its kernel stopped ({error}); is memory short?")
    notebook = versions[-1]
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.output_type == "error":  # papermill takes `sys.exit()` for success
                failure = failure or Failure(output.ename, "a cell ended the notebook early")
            elif str(output_directory) in output.get("data", {}).get(status.MIME_TYPE, ""):
                cell.outputs.remove(output)
    path = output_directory / "notebooks" / source.path.name
    write_atomically(path, serialize_notebook(notebook))
    return failure


def serialize_notebook(notebook: Any) -> bytes:
    """Drop papermill's timestamps and paths, and number the cells as if run by hand."""
    notebook.metadata = {"kernelspec": _KERNEL_METADATA, "language_info": _LANGUAGE_METADATA}
    execution_count = 0
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "injected-parameters" in tags:
            cell.id = "injected-parameters"
        cell.metadata = {"tags": tags} if tags else {}
        if cell.get("execution_count"):
            execution_count += 1
            cell.execution_count = execution_count
            for output in cell.outputs:
                if "execution_count" in output:
                    output.execution_count = execution_count
    return (nbformat.writes(notebook) + "\n").encode()


def map_concurrently[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], thread_count: int
) -> Generator[tuple[Item, Result]]:
    """Yield each item with `function(item)`, as they finish.

    Closing the generator kills the kernels that the other calls have started. Their workers then
    exit by themselves.
    """
    managers: list[Any] = []
    pool = ThreadPoolExecutor(
        max(thread_count, 1), initializer=lambda: _kernel_managers.set(managers)
    )
    futures = {}
    try:
        for item in items:
            futures[pool.submit(function, item)] = item
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while running := [future for future in futures if not future.done()]:
            for manager in managers:  # repeatedly, since a kernel may be only starting
                if process := getattr(manager.provisioner, "process", None):
                    process.kill()
            wait(running, timeout=0.1)

"""Progress bars that start no helper process.

tqdm's default lock is a multiprocessing semaphore. Creating one starts a resource tracker, which
runs until the interpreter exits. These bars are only shared between threads.
"""

import threading

import tqdm
import tqdm.auto


class ProgressBar(tqdm.auto.tqdm):
    """A widget in a notebook, and text elsewhere."""

    _lock = threading.RLock()


class TextProgressBar(tqdm.tqdm):
    """Text in every front end."""

    _lock = threading.RLock()

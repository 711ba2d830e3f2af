"""Processes for long work: tuning many loops, learning, and an FMU."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor


def workers(count: int = 1) -> ProcessPoolExecutor:
    """They print nothing into a command's result, and end when their parent does."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _begin)


def _begin() -> None:
    os.dup2(2, 1)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

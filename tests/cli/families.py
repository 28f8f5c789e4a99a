"""The processes that a supervising command has started."""

import contextlib

import psutil


def child_running(process, command):
    for child in psutil.Process(process.pid).children():
        with contextlib.suppress(psutil.Error):
            if command in child.cmdline():
                return child
    return None


def all_gone(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                return False
    return True

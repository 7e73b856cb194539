"""Threads that have their caller's settings, and changes to the process that threads can share."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from .hardware import Hardware, building_for
from .optional import find

T = TypeVar("T")

enable_x64 = find("jax.enable_x64", "jax.experimental.enable_x64")


class Pool:
    """Unlike a `ThreadPoolExecutor`, it still takes work once the main thread has ended."""

    def __init__(self, size: int = 1) -> None:
        self._jobs = SimpleQueue[tuple[Future, Callable[[], Any]] | None]()
        self._threads = [Thread(target=self._work, daemon=True) for _ in range(size)]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[[], T]) -> Future[T]:
        self._jobs.put((future := Future[T](), function))
        return future

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

    def close(self) -> None:
        """Waits for the jobs that have not been cancelled."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            _run(*job)
            del job  # An idle thread must not keep a result alive.


def _run(future: Future, function: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)


def with_these_settings(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would not see what a `with` statement has set in this one."""
    settings, hardware = jax.config.values, Hardware.current()

    def call(*arguments: Any) -> T:
        with building_for(hardware), ExitStack() as stack:
            for name, own in jax.config.values.items():
                if own != settings.get(name, own) and (context := _context_of(name)) is not None:
                    stack.enter_context(context(settings[name]))
            return function(*arguments)

    return call


def _context_of(setting: str) -> Any:
    """`None` for one that only JAX itself sets, while it traces."""
    name = setting.removeprefix("jax_")
    return enable_x64 if name == "enable_x64" else getattr(jax, name, None)


def shared_by_threads(
    change: Callable[[], AbstractContextManager],
) -> Callable[[], AbstractContextManager]:
    """A `change` to the whole process, made by the first thread in and undone by the last out."""
    lock, stack, inside = Lock(), ExitStack(), 0

    @contextmanager
    def context() -> Iterator[None]:
        nonlocal inside
        with lock:
            if not inside:
                stack.enter_context(change())
            inside += 1
        try:
            yield
        finally:
            with lock:
                inside -= 1
                if not inside:
                    stack.close()

    return context


@shared_by_threads
def one_blas_thread() -> AbstractContextManager:
    """Every core is taken, and LAPACK's own threads would spin on them as they wait."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Those of the libraries that are loaded. SciPy's, which JAX calls, comes with this package."""
    return ThreadpoolController()

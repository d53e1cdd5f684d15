"""Linear algebra whose bits do not depend on the thread count of the process that it runs in."""

import functools
import threading
from typing import Any

_LOCK = threading.RLock()  # The thread count belongs to the process, and runs may share that.


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class one_thread:
    """A context manager. It is entered twice a generation, and one made from a generator takes twice as long."""

    def __init__(self, needed: bool = True) -> None:
        self.libraries = _libraries() if needed else ()
        self.changed: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        _LOCK.acquire()
        try:
            for library in self.libraries:
                if (count := library.get_num_threads()) != 1:
                    self.changed.append((library, count))
                    library.set_num_threads(1)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            for library, count in self.changed:
                library.set_num_threads(count)
        finally:
            _LOCK.release()

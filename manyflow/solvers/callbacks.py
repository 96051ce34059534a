"""Exceptions in callbacks, which a solver's own code would swallow or mistake for a failure."""

from collections.abc import Iterator
from contextlib import contextmanager


class Guard:
    """Holds an exception back while the solver is asked to stop, and raises it afterwards."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # Ctrl-C too.
            self.error = self.error or error

    def reraise(self) -> None:
        if self.error is not None:
            raise self.error

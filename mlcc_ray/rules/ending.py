"""The base of the plans that keep a run's last evaluations for a purpose of their own."""

from dataclasses import replace
from typing import TYPE_CHECKING

from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.plan import Plan

if TYPE_CHECKING:
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

SEARCH = "search"
"""The phase in which the inner plan decides. A larger budget leads back to it."""


class Ending(Plan):
    """Follows ``inner``, which does not know of the evaluations that are kept for the end."""

    _stored = "inner phase"
    reads_record = True

    def __init__(self, inner: Plan) -> None:
        self.inner = inner

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.inner.start(replace(settings, max_evals=settings.max_evals - self.kept))
        self.phase = SEARCH

    @property
    def kept(self) -> int:
        """How many evaluations are kept."""
        raise NotImplementedError

    def reserve(self) -> int:
        return self.kept if self.phase == SEARCH else 0

    def is_over(self, search: "Search") -> bool:
        return self.inner.is_over(search)

    def extend(self, search: "Search", ledger: Ledger, more: int) -> None:
        if self.phase == SEARCH:
            self.inner.extend(search, ledger, more)

    def largest_population(self, settings: "Settings") -> int:
        return self.inner.largest_population(settings)

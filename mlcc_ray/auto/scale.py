"""The sizes and budgets that follow from the problem and the number of workers."""

import math

from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.settings import Settings
from mlcc_ray.rules.sizing import Logarithmic


class Scale:
    """The yardsticks by which the phases of ``auto`` measure a population or a budget."""

    def __init__(self, settings: Settings) -> None:
        self.dim = dim = max(1, len(settings.space.free()))
        """The number of variables that are free to move."""
        self.parameters = dim - sum(own.stop - own.start - 1 for own in settings.space.choices)
        """The same if a choice counts as one."""
        discrete = settings.space.discrete
        self.is_discrete = discrete is not None and bool(discrete[settings.space.free()].any())
        """Whether any of them is an integer or a choice."""
        self.usual_size = Logarithmic().members(settings.dim)
        """The usual population of CMA-ES."""
        self.free_size = Logarithmic().members(dim)
        """The same if only the free variables count."""
        asked = settings.population_size if settings.population_size > self.usual_size else 1
        self.width = width = max(settings.workers, asked)
        """How many points the caller wants at once: its workers, or a population above the usual."""
        self.batch = width if settings.workers == 1 else math.ceil(width / TUNING.async_batches)
        """The fewest points that CMA-ES proposes at once."""
        learning_per_dim = TUNING.learning_per_dim_squared * max(TUNING.learning_min_dim, dim)
        self.learning_evals = max(learning_per_dim * dim, TUNING.learning_rounds * width)
        """About the evaluations that CMA-ES needs to learn a covariance."""
        self.campaign_evals = max(TUNING.campaign_per_dim * dim, TUNING.campaign_rounds * width)
        """The fewest evaluations with which a campaign does better than another race."""
        self.long_evals = TUNING.long_per_dim * dim
        """With more evaluations left than this, the budget is long."""

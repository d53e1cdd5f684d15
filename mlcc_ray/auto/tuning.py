"""Every constant of ``auto``'s plan. The layers and `Campaign` keep their own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The names give the units.

    ``_per_dim`` is evaluations per free variable. ``_rounds`` is a multiple of the number of points that the caller
    evaluates at once. ``_turns`` counts turns of the race, ``_spread`` is a share of the box's width, and a
    ``_divisor`` divides the evaluations that are left, unless it says otherwise.
    """

    # The model layer, which opens a small budget. Here a choice counts as one variable.
    opening_max_dim: int = 30
    opening_per_dim: int = 15
    """With real variables alone, it gets a budget of up to this. CMA-ES does better with a larger one."""
    opening_evals: int = 120
    """It gets no more than this in all, as its time for each point grows."""
    discrete_opening_max_evals: int = 300
    """With integers or choices, it opens any budget of up to this."""
    constrained_opening_per_dim: int = 60
    """Under constraints on real variables it opens any budget of up to this, as its steps cost one evaluation each."""
    choosing_max_evals: int = 150
    """Under noise, the model chooses the answer of a run with up to this budget."""
    design_extra: int = 2
    """The first design has a point for each variable and this many more."""
    design_divisor: int = 3
    """Limits that design."""

    # Whether CMA-ES uses its surrogate model. Beyond these limits it takes too much time for what it saves.
    model_max_evals: int = 20_000
    model_max_dim: int = 100
    model_max_per_dim: int = 2000
    noisy_model_max_per_dim: int = 100
    smooth_model_max_per_dim: int = 120
    """Where all variables are real, the local layer makes up for the model in a budget beyond this."""
    smooth_min_dim: int = 9
    """That holds from this many variables on. With fewer, as in most curve fits, the model still pays."""

    # What counts as much budget, and as progress.
    long_per_dim: int = 4600
    """With more left, the campaign follows the race at once. Descents would take as much time, and add little."""
    campaign_per_dim: int = 200
    """With less left, another race does better than the campaign's large populations."""
    campaign_rounds: int = 100
    """The same in rounds, as workers cannot stand in for generations."""
    learning_per_dim_squared: int = 15
    """CMA-ES needs about this many evaluations times D squared to learn a covariance."""
    learning_min_dim: int = 10
    """With fewer variables, that time shrinks only in proportion to D."""
    learning_rounds: int = 50
    """It also needs at least this many rounds."""
    violation_gain: float = 0.99
    """A search has gained if it cut the best violation to under this share."""
    value_gain: float = 1e-9
    """It has also gained if it lowered the best value by more than this share."""
    async_batches: int = 2
    """With several workers, CMA-ES fills them with this many batches, so that one returns while another runs."""

    # The search near a given point.
    start_spread: float = 0.04
    """How far CMA-ES first looks around ``x0``, and around the best point while it fills workers during descents."""
    beaten_start_divisor: int = 3
    """Limits the search near ``x0`` if a random point was better than ``x0``."""
    noisy_start_divisor: int = 2
    """Gives the search near a point its budget under noise."""

    # The budget and the population of a race.
    race_divisor: int = 2
    """Gives a race its budget, unless the budget is long."""
    long_race_per_dim: int = 600
    """The least that a race gets of a long budget."""
    long_race_rounds: int = 100
    """The same in rounds."""
    long_race_learning_times: int = 2
    """It gets this many times what CMA-ES needs to learn a covariance, if that is more."""
    long_race_divisor: int = 4
    """Limits that allowance for learning."""
    race_growth: int = 2
    """Each race over the whole box multiplies the population of CMA-ES by this."""
    race_max_growths: int = 2
    """The population grows at most this often."""
    noisy_per_dim_and_member: int = 30
    """Under noise, CMA-ES gets one member for so many evaluations per variable, if that is more than usual."""
    noisy_max_growth: int = 10
    """That gives it at most this many times the usual population."""

    # The turns of a race.
    head_start_per_dim: int = 60
    """CMA-ES first works alone for this long, as its model beats finite differences at first."""
    plain_head_start_per_dim: int = 20
    """The head start without the model."""
    turn_steps: int = 3
    """A turn pays for this many steps of a descent."""
    line_search_evals: int = 4
    """A step costs a gradient and about this many evaluations more."""
    local_first_turns: int = 2
    """The local layer's turn is this many times as long when it takes over."""
    defeat_discount: float = 0.2
    """Gains shrink as a search goes on, so an old rate flatters the layer that waits. Each defeat multiplies it so."""
    max_defeats: int = 20
    """Further defeats do not count."""
    local_min_share: float = 0.1
    """The least share of the turns that the local layer gets."""
    cmaes_min_share: tuple[float, float] = (0.1, 0.5)
    """The least share of the turns that CMA-ES gets, with a small budget and with a large one."""
    cmaes_share_per_dim: int = 2500
    """In between, that share is the evaluations left per variable divided by this."""

    # The end of a race.
    converged_gain: float = 1e-12
    """A race has converged if its last gain is under this share of its largest."""
    converged_turns: int = 2
    """On a long budget, a converged race ends after so many turns without a gain."""
    stalled_turns: int = 3
    """If a campaign can follow, a race ends after so many turns in which CMA-ES has not found the best point."""
    patience_rounds: int = 10
    """Both of these waits last at least this many rounds."""

    # The finish, which gives the end of a small budget to the best point's own basin.
    finish_max_share: float = 0.25
    """It begins only once less than this share of the whole budget is left."""
    finish_max_per_dim: int = 50
    """It also waits until less than this is left."""
    finish_min_per_dim: int = 5
    """With no more than this left, it is too late."""
    finish_patience_rounds: int = 3
    """The race must have gained nothing for a turn, and for this many rounds."""
    finish_spread: float = 0.01
    """How far CMA-ES first looks around the best point."""

    # Descents from new starts.
    descents_share: float = 0.1
    """The first round gets this share of what is left."""
    descents_max_per_dim: int = 200
    """It gets no more than this. Later rounds get less in proportion to their share."""
    descents_min_per_dim: int = 20
    """No round gets less."""
    descents_decay: float = 0.5
    """Each round multiplies the share by this."""
    descents_min_share: float = 0.01
    """The share falls no further."""
    descents_repeat_share: float = 0.03
    """A round that gains is followed by another at once, if the share is still above this."""
    constrained_share: float = 0.85
    """Under constraints, the share of the first round."""
    constrained_max_per_dim: tuple[int, int] = (300, 1000)
    """Under constraints, the limit on the first round lies in this range. A long budget takes the lower end."""
    constrained_divisor: int = 2
    """Gives that limit within its range, so that the campaign keeps the rest."""

    fit_per_dim: int = 150
    """A fit's first round of descents gets this much. It takes all that is left if that is less than twice as much."""
    fit_share: float = 0.5
    """Its next round gets this share of what is left."""
    fit_sample: int = 3
    """The random points that a fit evaluates beside ``x0``."""

    # Polishing the campaign's best points.
    polish_per_dim: int = 100
    """The budget of a polish. A last search of the campaign that is longer than this leaves a reserve for one."""
    reserve_per_dim: int = 20
    """That reserve."""
    constrained_reserve_per_dim: int = 50
    """The reserve under constraints."""
    reserve_divisor: int = 10
    """Limits either reserve."""

    # The campaign's search of a group that is a single variable.
    single_first_budget: int = 10_000
    """Its evaluations in the first round after the warm-up. They double with each round."""
    single_generations: int = 35
    """Its budget would pay for this many generations of its first population."""
    single_stalled_generations: int = 16
    """The same after a round without a gain. The population then keeps its size."""
    single_shrink_factor: int = 3
    """Otherwise the population shrinks by this factor."""


TUNING = Tuning()

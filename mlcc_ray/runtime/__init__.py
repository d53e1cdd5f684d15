"""Where a search runs and how its points are evaluated. Only this package imports Ray."""

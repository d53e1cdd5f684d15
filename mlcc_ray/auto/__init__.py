"""The plan of the default algorithm, ``auto``. Start with `phases`, which says what happens next and why."""

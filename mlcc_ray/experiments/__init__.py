"""Many runs and what follows them: sweeps, the result store, statistics and reports."""

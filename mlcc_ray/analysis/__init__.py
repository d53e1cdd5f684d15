"""Looking at one run: its result, its status and its plots."""

"""From rows of runs to statistics, tables and plots."""

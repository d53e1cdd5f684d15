"""The search itself: plain objects that know neither Ray nor the objective."""

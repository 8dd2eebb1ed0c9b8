"""The commands behind docs/benchmarks.md. Run them from the root of a clone, with the `benchmarks` extra installed."""

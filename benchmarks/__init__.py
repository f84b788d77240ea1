"""The benchmark suite. `docs/benchmarks.md` gives the method and the commands."""

"""What the benchmarks run steadyloop against, and measure it with."""

"""steadyloop's speed and memory, each beside a baseline in the same run. See docs/performance.md."""

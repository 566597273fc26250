"""Speed, memory and accuracy studies. Run them all with `python -m benchmarks`."""

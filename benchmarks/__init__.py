"""Long studies of convergence, speed and robustness: python -m benchmarks."""

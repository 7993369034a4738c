"""Progress, threads, executors and memory limits."""

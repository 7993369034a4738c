"""Worked analyses. Each study's `run(folder)` prints its tables and writes its figures."""

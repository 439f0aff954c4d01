"""What the benchmark commands share: problems, trainers, timing and reports."""

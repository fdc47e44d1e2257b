"""What is fitted: the experiments, the unknowns and their coordinates."""

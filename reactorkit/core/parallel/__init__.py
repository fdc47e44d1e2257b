"""Work on other processes, for campaigns and bootstraps."""

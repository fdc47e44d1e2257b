"""State estimation: the extended Kalman filter and moving-horizon estimation."""

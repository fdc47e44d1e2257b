"""An interior-point method for problems that are solved again and again, such as horizons and trees."""

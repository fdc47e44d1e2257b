"""Matplotlib figures. Each `draw_` function fills the figure or the axes that it is given."""

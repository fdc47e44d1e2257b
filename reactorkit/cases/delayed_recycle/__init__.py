"""The dispersion reactor with delayed recycle: its modes, and the laws designed on them."""

"""The problems of `peers.py`, and each tool's way of solving them."""

"""The response of T cells to a vaccine."""

"""Late lumping: the exact modes of the reactor, and the laws designed on them."""

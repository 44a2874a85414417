"""The search for link expansions that raise unblocked reliability."""

"""A user's density and its supports, as a function of unconstrained coordinates."""

"""A front end's first stage without torch, for worker processes: its design, and numpy code."""

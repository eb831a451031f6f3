"""The base classes of policies, the guard, and the parts of compiled policies."""

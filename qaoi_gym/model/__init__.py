"""The problem: scenarios, their laws, and what happens in a slot."""

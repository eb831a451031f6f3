"""What a policy is, users' functions as policies, and the guard."""

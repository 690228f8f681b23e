"""What is worked out from a solution: its verification, its exploitability, and agents' paths."""

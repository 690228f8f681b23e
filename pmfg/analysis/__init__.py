"""What is done with a saved solution: verification, agents and figures."""

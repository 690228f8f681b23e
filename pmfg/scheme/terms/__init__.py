"""What a game may have beside its law and its local costs, each whole in one module."""

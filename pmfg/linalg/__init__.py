"""Linear algebra on distributed arrays. Nothing here knows of games."""

"""What a problem is: models, criteria, limits and policies."""

"""Person scores, by row and by sum score."""

"""What people do with finished scales: link them, equate their sums, and shorten them."""

"""What conditional and joint ML share: the design of a Rasch model, and its maximum."""

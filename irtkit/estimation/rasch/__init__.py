"""What conditional and joint ML share: a Rasch model's design, checks of existence, and refits."""

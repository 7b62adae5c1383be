"""Item families, and the Model that holds their parameters."""

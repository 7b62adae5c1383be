"""Maximising the marginal likelihood over the free parameters."""

"""The parametric bootstrap that all tests share: simulate, refit, and test again."""

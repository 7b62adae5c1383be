"""The ``irtkit`` command."""

"""What all three estimators use."""

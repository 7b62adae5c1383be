"""The one place where a user's data become small integer categories."""

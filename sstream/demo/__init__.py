"""The whole recipe on synthetic speech."""

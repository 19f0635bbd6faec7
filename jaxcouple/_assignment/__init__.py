"""The exact linear assignment."""

"""The searches among integers and categories."""

"""Newton's equations on a panel of a large system, solved at the cost of its structure."""

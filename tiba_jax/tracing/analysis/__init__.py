"""What can be learned by looking inside a trace."""

"""What the verbs return: one file and one class for each result."""

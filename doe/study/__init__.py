"""The study file, and the verbs that work on a study."""

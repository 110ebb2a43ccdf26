"""The method: the cascade, its steps and its gates."""

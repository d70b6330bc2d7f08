"""Multinomial logits: of an unordered response, and of a choice among alternatives."""

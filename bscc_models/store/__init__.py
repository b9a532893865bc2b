"""Saved models and result folders, each written wholly or not at all."""

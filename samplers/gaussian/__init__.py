"""Gaussians whose precision is a graph Laplacian plus a diagonal: dense and sparse."""

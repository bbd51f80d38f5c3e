"""Replicates drawn from a normal distribution, where only a covariance is known."""

import hashlib

import numpy as np

from flower_tfl.numerics.arrays import Floats


def generator_for(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng(
        int.from_bytes(hashlib.sha256(f"{seed}\0{name}".encode()).digest())
    )


def square_root(covariance: Floats, standard: Floats) -> Floats:
    """S with S'S = covariance, taken in the coordinates to which `standard` leads."""
    values, vectors = np.linalg.eigh(standard @ covariance @ standard.T)
    root: Floats = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ np.linalg.inv(standard).T
    return root


def standard_normals(generator: np.random.Generator, count: int, size: int) -> Floats:
    """With mean 0 and, if there are enough of them, exactly the identity covariance."""
    z = generator.standard_normal((count, size))
    z -= z.mean(axis=0)
    if count <= size:
        return z
    root: Floats = np.linalg.cholesky(z.T @ z / (count - 1))
    return z @ np.linalg.inv(root).T

"""Compiled kernels on plain arrays. All of the package's fast code is here."""

"""Triton kernels, each standing for the torch function of the same file and name in `ops`.

`ops.fusion` chooses between the two. Only this folder imports Triton.
"""

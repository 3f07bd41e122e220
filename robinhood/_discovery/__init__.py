"""Seeing the calls that an application makes through other libraries, and naming their backends.

Hooks are set once for the process, and tell every cache that has `discover` on. None of them ever raises.
"""

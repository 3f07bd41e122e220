"""Adapters for web frameworks and tracing. Each is imported by its own name, so none needs the others."""

"""Wagtail with django-cachalot, changed in its settings only, on RobinHood and on Django's Redis backend."""

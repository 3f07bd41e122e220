"""Django's settings can be made only once in a process."""

import django
from django.conf import settings


def configure():
    if not settings.configured:
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
        settings.configure(LOGGING_CONFIG=None, DATABASES={"default": database})
        django.setup()
